//! The proof that the gateway controls its host name. The certificate authority connects to that name,
//! and expects a value that it has agreed with the gateway.

use aws_lc_rs::digest::{SHA256, digest};
use rustls::pki_types::PrivateKeyDer;
use rustls::sign::CertifiedKey;
use serde::{Deserialize, Serialize};

use crate::config::trust::provider;

/// The authority makes both values public, so neither is a secret.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Challenge {
    pub token: String,
    pub key_authorization: String,
}

impl Challenge {
    /// The body that answers an http-01 request for `path`, if that is this challenge's path.
    pub(super) fn http_answer(&self, path: &str) -> Option<&str> {
        (path.strip_prefix("/.well-known/acme-challenge/")? == self.token).then_some(&self.key_authorization)
    }

    /// The self-signed certificate that answers a tls-alpn-01 handshake (RFC 8737).
    pub(super) fn tls_answer(&self, host: &str) -> Result<CertifiedKey, Box<dyn std::error::Error>> {
        let proof = digest(&SHA256, self.key_authorization.as_bytes());
        let mut parameters = rcgen::CertificateParams::new([host.to_owned()])?;
        parameters.custom_extensions.push(rcgen::CustomExtension::new_acme_identifier(proof.as_ref()));
        let key = rcgen::KeyPair::generate()?;
        let certificate = parameters.self_signed(&key)?;
        let key = provider().key_provider.load_private_key(PrivateKeyDer::try_from(key.serialize_der())?)?;
        Ok(CertifiedKey::new(vec![certificate.der().clone()], key))
    }
}
