//! The certificates that the gateway trusts when it connects by TLS to Wix, the backend, PostgreSQL or an
//! ACME authority.

use std::sync::{Arc, LazyLock};

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};

use super::certificate;
use crate::types::clock::Time;

/// The system's certificate authorities. They are read once, when a connection first needs them.
static SYSTEM: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
    let variable =
        ["SSL_CERT_FILE", "SSL_CERT_DIR"].into_iter().find(|name| std::env::var_os(name).is_some());
    Arc::new(system_roots(rustls_native_certs::load_native_certs().certs, variable))
});

/// Slim container images have no certificates, so Mozilla's list is built in for them. An operator who
/// chose the authorities with `variable` never gets others.
fn system_roots(found: Vec<CertificateDer<'static>>, variable: Option<&str>) -> RootCertStore {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(found);
    match variable {
        _ if !roots.is_empty() => {}
        Some(name) => tracing::warn!("{name} leads to no CA certificates, so TLS will fail"),
        None => {
            tracing::info!("this system has no CA certificates, so the built-in ones are used");
            roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
        }
    }
    roots
}

/// A set of certificate authorities. The default is the system's.
#[derive(Clone, Debug, Default)]
pub(crate) struct Roots {
    /// `None` stands for the system's.
    store: Option<Arc<RootCertStore>>,
    /// The certificates that `store` was made from. A server may present one of them as its own.
    pub(super) listed: Vec<CertificateDer<'static>>,
}

impl Roots {
    /// For peers that never speak TLS: loading the system's set costs time and memory.
    pub(crate) fn none() -> Self {
        Self { store: Some(Arc::new(RootCertStore::empty())), listed: Vec::new() }
    }

    /// Takes the contents of a file. An error completes a sentence that starts with the file's name.
    pub(crate) fn from_pem(pem: &(impl AsRef<[u8]> + ?Sized)) -> Result<Self, String> {
        let listed = certificate::chain(pem.as_ref())?;
        let mut store = RootCertStore::empty();
        for certificate in &listed {
            store.add(certificate.clone()).map_err(|error| format!("holds a bad certificate: {error}"))?;
        }
        Ok(Self { store: Some(Arc::new(store)), listed })
    }

    pub(crate) fn store(&self) -> Arc<RootCertStore> {
        self.store.clone().unwrap_or_else(|| SYSTEM.clone())
    }

    pub(crate) fn client_config(&self) -> Result<ClientConfig, rustls::Error> {
        let builder =
            ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
        if self.listed.is_empty() {
            return Ok(builder.with_root_certificates(self.store()).with_no_client_auth());
        }
        let usual = WebPkiServerVerifier::builder_with_provider(self.store(), provider()).build();
        let usual = usual.map_err(|error| rustls::Error::General(error.to_string()))?;
        let verifier = Arc::new(ListedOrSigned { listed: self.listed.clone(), usual });
        Ok(builder.dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth())
    }
}

impl PartialEq for Roots {
    fn eq(&self, other: &Self) -> bool {
        (self.store.is_some(), &self.listed) == (other.store.is_some(), &other.listed)
    }
}

/// Accepts a certificate that one of the listed ones has signed, or that is itself listed, byte for byte.
///
/// rustls alone refuses most self-signed certificates, because `openssl req -x509` marks them as
/// authorities. A listed certificate must still be in date, and be for the server's name.
#[derive(Debug)]
struct ListedOrSigned {
    listed: Vec<CertificateDer<'static>>,
    usual: Arc<WebPkiServerVerifier>,
}

impl ServerCertVerifier for ListedOrSigned {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if certificate::is_version_1(presented) {
            return Err(rustls::Error::General(format!(
                "the server's certificate {}",
                certificate::VERSION_1
            )));
        }
        if !self.listed.iter().any(|listed| listed.as_ref() == presented.as_ref()) {
            return self.usual.verify_server_cert(presented, intermediates, name, ocsp, now);
        }
        let validity = certificate::validity(presented).ok_or(CertificateError::BadEncoding)?;
        match Time::from_secs(now.as_secs()) {
            now if now < validity.start => return Err(CertificateError::NotValidYet.into()),
            now if now > validity.end => return Err(CertificateError::Expired.into()),
            _ => {}
        }
        if !certificate::has_only_common_name(presented, &name.to_str()) {
            rustls::client::verify_server_name(&ParsedCertificate::try_from(presented)?, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.usual.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.usual.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}

pub(crate) fn provider() -> Arc<CryptoProvider> {
    Arc::new(aws_lc_rs::default_provider())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_built_in_authorities_are_used_only_if_the_system_has_none_and_nobody_chose_others() {
        assert_eq!(system_roots(Vec::new(), None).roots, webpki_roots::TLS_SERVER_ROOTS);
        assert!(system_roots(Vec::new(), Some("SSL_CERT_FILE")).is_empty());
        let own = rcgen::generate_simple_self_signed(["example.test".into()]).unwrap();
        assert_eq!(system_roots(vec![own.cert.der().clone()], None).len(), 1);
    }
}
