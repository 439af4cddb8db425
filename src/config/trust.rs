//! Whom the gateway trusts as a TLS client: of Wix, of the backend and of PostgreSQL.

use std::sync::{Arc, LazyLock};

use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

/// Read once, and only if some peer needs it.
static SYSTEM: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if roots.is_empty() {
        tracing::warn!("this system has no CA certificates, so TLS will fail; install ca-certificates");
    }
    Arc::new(roots)
});

/// A set of certificate authorities. The default is the system's.
#[derive(Clone, Debug, Default)]
pub(crate) struct Roots(Option<Arc<RootCertStore>>);

impl Roots {
    /// For peers that never speak TLS: loading the system's set costs time and memory.
    pub(crate) fn none() -> Self {
        Self(Some(Arc::new(RootCertStore::empty())))
    }

    pub(crate) fn from_pem(pem: &str) -> Result<Self, String> {
        let mut roots = RootCertStore::empty();
        for certificate in CertificateDer::pem_slice_iter(pem.as_bytes()) {
            let certificate = certificate.map_err(|_| "is not valid PEM")?;
            roots.add(certificate).map_err(|error| format!("holds a bad certificate: {error}"))?;
        }
        if roots.is_empty() {
            return Err("holds no certificate; it needs a BEGIN CERTIFICATE block".into());
        }
        Ok(Self(Some(Arc::new(roots))))
    }

    pub(crate) fn store(&self) -> Arc<RootCertStore> {
        self.0.clone().unwrap_or_else(|| SYSTEM.clone())
    }

    pub(crate) fn client_config(&self) -> Result<ClientConfig, rustls::Error> {
        Ok(ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(self.store())
            .with_no_client_auth())
    }
}

pub(crate) fn provider() -> Arc<CryptoProvider> {
    Arc::new(aws_lc_rs::default_provider())
}
