//! The public listener's certificate. It comes from files, which are read again whenever they change,
//! or from `acme`.

use std::path::Path;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::Ticketer;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;

use crate::config::trust::provider;
use crate::config::{Tls, certificate};
use crate::types::secret::fingerprint;

/// The protocol name with which a certificate authority asks for the answer to a tls-alpn-01 challenge.
pub(super) const ACME_ALPN: &[u8] = b"acme-tls/1";

#[derive(Debug, thiserror::Error)]
#[error("`server.tls` cannot be used: {0}")]
pub(crate) struct BadCertificate(String);

/// The default has no certificate, and fails every handshake until it is given one.
#[derive(Debug, Default)]
pub(crate) struct Certificates {
    current: ArcSwapOption<CertifiedKey>,
    /// The certificate that answers a tls-alpn-01 challenge, while one is under way.
    challenge: ArcSwapOption<CertifiedKey>,
    /// The fingerprint of the files as last read, good or bad, so that each change is reported once.
    last_read: Mutex<[u8; 16]>,
}

impl Certificates {
    pub(crate) fn load(files: &Tls) -> Result<Arc<Self>, BadCertificate> {
        let cert = read(&files.cert)?;
        let key = read(&files.key)?;
        let current = ArcSwapOption::from_pointee(parse(&cert, &key).map_err(BadCertificate)?);
        Ok(Arc::new(Self { current, last_read: fingerprint(&[&cert, &key]).into(), ..Self::default() }))
    }

    /// Takes up the files if they have changed. A renewal writes two files, and the old certificate
    /// stays until they match.
    pub(super) fn renew(&self, files: &Tls) {
        let contents = read(&files.cert).and_then(|cert| Ok((cert, read(&files.key)?)));
        let now = contents.as_ref().map_or([0; 16], |(cert, key)| fingerprint(&[cert, key]));
        if std::mem::replace(&mut *self.last_read.lock(), now) == now {
            return;
        }
        match contents.and_then(|(cert, key)| parse(&cert, &key).map_err(BadCertificate)) {
            Ok(renewed) => self.set(renewed),
            Err(error) => tracing::warn!("the old certificate stays: {error}"),
        }
    }

    /// Takes up the certificate that a reload has read, if it is another.
    pub(super) fn replace_with(&self, loaded: &Self) {
        let read = *loaded.last_read.lock();
        if std::mem::replace(&mut *self.last_read.lock(), read) != read
            && let Some(certificate) = loaded.current.load_full()
        {
            self.set(Arc::unwrap_or_clone(certificate));
        }
    }

    pub(super) fn set(&self, certificate: CertifiedKey) {
        self.current.store(Some(certificate.into()));
        tracing::info!("took up a new certificate");
    }

    pub(super) fn set_challenge(&self, answer: Option<CertifiedKey>) {
        self.challenge.store(answer.map(Arc::new));
    }

    pub(super) fn acceptor(self: &Arc<Self>) -> Result<TlsAcceptor, rustls::Error> {
        let builder =
            ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
        let mut config = builder.with_no_client_auth().with_cert_resolver(self.clone());
        config.alpn_protocols = [b"h2", &b"http/1.1"[..], b"http/1.0", ACME_ALPN].map(Vec::from).into();
        config.ticketer = Ticketer::new()?;
        Ok(Arc::new(config).into())
    }
}

impl ResolvesServerCert for Certificates {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let is_challenge = hello.alpn().is_some_and(|protocols| protocols.eq([ACME_ALPN]));
        if is_challenge { &self.challenge } else { &self.current }.load_full()
    }
}

/// Takes the contents of two PEM files.
pub(super) fn parse(cert: &[u8], key: &[u8]) -> Result<CertifiedKey, String> {
    let chain = certificate::chain(cert).map_err(|problem| format!("cert {problem}"))?;
    if chain.first().is_some_and(certificate::is_version_1) {
        return Err(format!("cert {}", certificate::VERSION_1));
    }
    let key = certificate::private_key(key).map_err(|problem| format!("key {problem}"))?;
    CertifiedKey::from_der(chain, key, &provider()).map_err(|error| match error {
        rustls::Error::InconsistentKeys(_) => "key is not the key of the first certificate in cert".into(),
        error => error.to_string(),
    })
}

fn read(file: &Path) -> Result<Vec<u8>, BadCertificate> {
    std::fs::read(file).map_err(|error| BadCertificate(format!("{}: {error}", file.display())))
}
