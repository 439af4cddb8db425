//! TLS to PostgreSQL, taking the certificates that psql takes in the same mode.
//!
//! The commands in PostgreSQL's own manual make two kinds of certificate that rustls refuses: X.509
//! version 1, and a self-signed certificate that is marked as an authority. Both are handled here.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{
    CertificateDer, PrivateKeyDer, ServerName, SignatureVerificationAlgorithm, UnixTime,
};
use rustls::server::ParsedCertificate;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use x509_parser::certificate::X509Certificate;
use x509_parser::extensions::GeneralName;
use x509_parser::time::ASN1Time;
use x509_parser::x509::X509Version;

use super::url::{TlsMode, TlsSettings};
use crate::config::text;
use crate::config::trust::{self, Roots};

pub(super) fn client_config(settings: &TlsSettings) -> Result<ClientConfig, String> {
    let provider = trust::provider();
    let verifier = Verifier {
        trust: (settings.mode >= TlsMode::VerifyCa)
            .then(|| Trust::read(settings.root_file.as_deref()))
            .transpose()?,
        checks_name: settings.mode == TlsMode::VerifyFull,
        algorithms: provider.signature_verification_algorithms,
    };
    let versions =
        if settings.needs_tls13 { &[&rustls::version::TLS13][..] } else { rustls::DEFAULT_VERSIONS };
    let builder = ClientConfig::builder_with_provider(provider).with_protocol_versions(versions);
    let builder = builder
        .map_err(|error| error.to_string())?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let mut config = match settings.certificate_file.as_deref().filter(|_| settings.mode != TlsMode::Disable)
    {
        Some(file) => {
            let identity = client_identity(file, settings.key_file.as_deref())?;
            builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity)))
        }
        None => builder.with_no_client_auth(),
    };
    if settings.is_direct {
        // PostgreSQL closes a direct TLS connection that does not name its protocol by ALPN.
        config.alpn_protocols = vec![b"postgresql".to_vec()];
    }
    Ok(config)
}

/// Without `sslkey`, the key must be in the certificate's file.
fn client_identity(certificate_file: &str, key_file: Option<&str>) -> Result<CertifiedKey, String> {
    let certificate_pem = read_pem("sslcert", certificate_file)?;
    let chain = certificates("sslcert", &certificate_pem)?;
    let key = match key_file {
        Some(file) => PrivateKeyDer::from_pem_slice(read_pem("sslkey", file)?.as_bytes())
            .map_err(|_| "sslkey must hold a private key in PEM, without a passphrase"),
        None => PrivateKeyDer::from_pem_slice(certificate_pem.as_bytes()).map_err(
            |_| "sslcert needs sslkey. If the file is the server's authority, name it in sslrootcert",
        ),
    };
    let key =
        trust::provider().key_provider.load_private_key(key?).map_err(|error| format!("sslkey: {error}"))?;
    let certificate =
        chain.first().and_then(|first| parse(first).ok()).ok_or("sslcert holds a bad certificate")?;
    if key.public_key().is_some_and(|public| public.as_ref() != certificate.public_key().raw) {
        return Err("sslkey is not the key of the certificate in sslcert".into());
    }
    Ok(CertifiedKey::new(chain, key))
}

/// The certificates that the server's may lead to.
#[derive(Debug)]
struct Trust {
    roots: Arc<RootCertStore>,
    /// The same certificates as they are in `sslrootcert`. Empty for the system's.
    from_file: Vec<CertificateDer<'static>>,
}

impl Trust {
    fn read(file: Option<&str>) -> Result<Self, String> {
        let Some(file) = file else {
            return Ok(Self { roots: Roots::default().store(), from_file: Vec::new() });
        };
        let pem = read_pem("sslrootcert", file)?;
        let roots = Roots::from_pem(&pem).map_err(|problem| format!("sslrootcert {problem}"))?;
        Ok(Self { roots: roots.store(), from_file: certificates("sslrootcert", &pem)? })
    }
}

#[derive(Debug)]
struct Verifier {
    /// `None` takes any certificate. The server must still prove that it has the certificate's key.
    trust: Option<Trust>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    fn verify_chain(
        &self,
        trust: &Trust,
        der: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<(), Error> {
        let certificate = parse(der)?;
        if trust.from_file.contains(der) {
            return check_dates(&certificate, now);
        }
        if certificate.version() != X509Version::V1 {
            let parsed = ParsedCertificate::try_from(der)?;
            return rustls::client::verify_server_cert_signed_by_trust_anchor(
                &parsed,
                &trust.roots,
                intermediates,
                now,
                self.algorithms.all,
            );
        }
        // Version 1 has no extensions, so its dates and its signature are all that there is to check.
        // No chain is followed: its issuer must be in `sslrootcert` itself.
        let has_signed = |issuer: &X509Certificate<'_>| {
            issuer.subject().as_raw() == certificate.issuer().as_raw()
                && (issuer.is_ca() || issuer.version() == X509Version::V1)
                && matches!(issuer.name_constraints(), Ok(None))
                && is_signed(
                    self.algorithms.all,
                    issuer,
                    certificate.tbs_certificate.as_ref(),
                    &certificate.signature_value.data,
                )
        };
        let issuer = trust.from_file.iter().filter_map(|root| parse(root).ok()).find(has_signed);
        check_dates(&issuer.ok_or(CertificateError::UnknownIssuer)?, now)?;
        check_dates(&certificate, now)
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        der: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if let Some(trust) = &self.trust {
            self.verify_chain(trust, der, intermediates, now)?;
            // A public authority always lists the names, so the common name counts only under `sslrootcert`.
            let by_common_name = !trust.from_file.is_empty() && has_common_name(&parse(der)?, name);
            if self.checks_name && !by_common_name {
                let parsed =
                    ParsedCertificate::try_from(der).map_err(|_| CertificateError::NotValidForName)?;
                rustls::client::verify_server_name(&parsed, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        der: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let certificate = parse(der)?;
        if certificate.version() != X509Version::V1 {
            return crypto::verify_tls12_signature(message, der, signature, &self.algorithms);
        }
        let mut offered = self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signature.scheme);
        if offered.any(|(_, algorithms)| is_signed(algorithms, &certificate, message, signature.signature()))
        {
            Ok(HandshakeSignatureValid::assertion())
        } else {
            Err(CertificateError::BadSignature.into())
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        der: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls13_signature_with_raw_key(
            message,
            &parse(der)?.public_key().raw.into(),
            signature,
            &self.algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// libpq's rule: a certificate that lists no name of the host's kind is matched by its common name.
fn has_common_name(certificate: &X509Certificate<'_>, host: &ServerName<'_>) -> bool {
    let Ok(listed) = certificate.subject_alternative_name() else { return false };
    let is_of_the_hosts_kind = |name: &GeneralName<'_>| {
        matches!(
            (name, host),
            (GeneralName::DNSName(_), ServerName::DnsName(_))
                | (GeneralName::IPAddress(_), ServerName::IpAddress(_))
        )
    };
    if listed.is_some_and(|listed| listed.value.general_names.iter().any(is_of_the_hosts_kind)) {
        return false;
    }
    let common_name = certificate.subject().iter_common_name().next().and_then(|name| name.as_str().ok());
    common_name.is_some_and(|common_name| match (common_name.strip_prefix("*."), host) {
        (Some(parent), ServerName::DnsName(host)) => {
            host.as_ref().split_once('.').is_some_and(|(_, rest)| rest.eq_ignore_ascii_case(parent))
        }
        _ => common_name.eq_ignore_ascii_case(&host.to_str()),
    })
}

fn is_signed(
    algorithms: &[&dyn SignatureVerificationAlgorithm],
    signer: &X509Certificate<'_>,
    message: &[u8],
    signature: &[u8],
) -> bool {
    let key = &signer.public_key().subject_public_key.data;
    algorithms.iter().any(|algorithm| algorithm.verify_signature(key, message, signature).is_ok())
}

fn check_dates(certificate: &X509Certificate<'_>, now: UnixTime) -> Result<(), Error> {
    match ASN1Time::from_timestamp(now.as_secs().cast_signed()) {
        Ok(now) if certificate.validity().is_valid_at(now) => Ok(()),
        Ok(now) if now < certificate.validity().not_before => Err(CertificateError::NotValidYet.into()),
        _ => Err(CertificateError::Expired.into()),
    }
}

fn parse<'d>(der: &'d CertificateDer<'_>) -> Result<X509Certificate<'d>, Error> {
    match x509_parser::parse_x509_certificate(der) {
        Ok(([], certificate)) => Ok(certificate),
        _ => Err(CertificateError::BadEncoding.into()),
    }
}

fn certificates(parameter: &str, pem: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let found = CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<_, _>>();
    found.map_err(|_| format!("{parameter} is not valid PEM"))
}

fn read_pem(parameter: &str, file: &str) -> Result<String, String> {
    let bytes = std::fs::read(file).map_err(|error| format!("{parameter} cannot be read: {error}"))?;
    text::decode(&bytes).map_err(|error| format!("{parameter} {error}"))
}
