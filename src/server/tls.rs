//! The public listener's certificate, which is read again whenever its files change.

use std::path::Path;
use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::Ticketer;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;

use crate::config::Tls;
use crate::config::trust::provider;
use crate::types::secret::fingerprint;

#[derive(Debug, thiserror::Error)]
#[error("`server.tls` cannot be used: {0}")]
pub(crate) struct BadCertificate(String);

#[derive(Debug)]
pub(crate) struct Certificates {
    current: ArcSwap<CertifiedKey>,
    /// Of the files as last read, good or bad, so that each change is reported once.
    seen: Mutex<[u8; 16]>,
}

impl Certificates {
    pub(crate) fn load(files: &Tls) -> Result<Arc<Self>, BadCertificate> {
        let (cert, key) = (text(&files.cert)?, text(&files.key)?);
        let seen = fingerprint(&[cert.as_bytes(), key.as_bytes()]).into();
        Ok(Arc::new(Self { current: ArcSwap::from_pointee(parse(&cert, &key)?), seen }))
    }

    /// A renewal writes two files, and until both are there the old certificate stays.
    pub(super) fn renew(&self, files: &Tls) {
        let texts = text(&files.cert).and_then(|cert| Ok((cert, text(&files.key)?)));
        let now =
            texts.as_ref().map_or([0; 16], |(cert, key)| fingerprint(&[cert.as_bytes(), key.as_bytes()]));
        if std::mem::replace(&mut *self.seen.lock(), now) == now {
            return;
        }
        match texts.and_then(|(cert, key)| parse(&cert, &key)) {
            Ok(renewed) => {
                self.current.store(renewed.into());
                tracing::info!("took up a new certificate");
            }
            Err(error) => tracing::warn!("the old certificate stays: {error}"),
        }
    }

    pub(super) fn acceptor(self: &Arc<Self>) -> Result<TlsAcceptor, rustls::Error> {
        let builder =
            ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
        let mut config = builder.with_no_client_auth().with_cert_resolver(self.clone());
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec(), b"http/1.0".to_vec()];
        config.ticketer = Ticketer::new()?;
        Ok(Arc::new(config).into())
    }
}

impl ResolvesServerCert for Certificates {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.current.load_full())
    }
}

fn parse(cert: &str, key: &str) -> Result<CertifiedKey, BadCertificate> {
    let bad = |problem: &str| BadCertificate(problem.to_owned());
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(cert.as_bytes()).collect();
    let chain = chain
        .ok()
        .filter(|chain| !chain.is_empty())
        .ok_or_else(|| bad("cert needs a BEGIN CERTIFICATE block"))?;
    let key = PrivateKeyDer::from_pem_slice(key.as_bytes())
        .map_err(|_| bad("key needs a PRIVATE KEY block, with no passphrase"))?;
    CertifiedKey::from_der(chain, key, &provider()).map_err(|error| match error {
        rustls::Error::InconsistentKeys(_) => bad("key is not the key of the first certificate in cert"),
        error => bad(&error.to_string()),
    })
}

fn text(file: &Path) -> Result<String, BadCertificate> {
    let bytes =
        std::fs::read(file).map_err(|error| BadCertificate(format!("{}: {error}", file.display())))?;
    Ok(crate::config::text::decode_lossy(&bytes).into())
}
