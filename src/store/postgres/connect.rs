//! From `store.url` to a connection. tokio-postgres knows only three of libpq's six `sslmode`s and
//! no `sslrootcert`, so those two parameters are read here, with libpq's meanings.

use std::future::poll_fn;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{DigitallySignedStruct, RootCertStore, SignatureScheme};
use tokio::sync::mpsc;
use tokio_postgres::config::SslMode;
use tokio_postgres::{AsyncMessage, Client, Notification};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{TIMEOUT, in_time};
use crate::config::trust::{self, Roots};
use crate::store::StoreError;
use crate::telemetry::cause;
use crate::types::secret::Secret;
use crate::web::query;

pub(super) struct Connector {
    pub config: tokio_postgres::Config,
    pub tls: MakeRustlsConnect,
}

impl Connector {
    pub(super) fn new(url: &Secret) -> Result<Self, StoreError> {
        let (base, parameters) = url.expose().split_once('?').unwrap_or((url.expose(), ""));
        let others = parameters
            .split('&')
            .filter(|pair| !pair.starts_with("sslmode=") && !pair.starts_with("sslrootcert="));
        let url = format!("{base}?{}", others.collect::<Vec<_>>().join("&"));
        let mut config: tokio_postgres::Config =
            url.parse().map_err(|error| invalid(&cause::root(&error)))?;

        let mode = query::first(parameters, "sslmode");
        let root_file = query::first(parameters, "sslrootcert");
        let roots =
            || root_file.as_deref().filter(|file| *file != "system").map_or(Ok(Roots::default()), read_roots);
        let default = if root_file.as_deref() == Some("system") { "verify-full" } else { "prefer" };
        let (mode, roots, check_name) = match mode.as_deref().unwrap_or(default) {
            "disable" => (SslMode::Disable, None, false),
            "allow" | "prefer" => (SslMode::Prefer, None, false),
            "require" if root_file.is_none() => (SslMode::Require, None, false),
            "require" | "verify-ca" => (SslMode::Require, Some(roots()?), false),
            "verify-full" => (SslMode::Require, Some(roots()?), true),
            _ => {
                return Err(invalid(
                    "sslmode must be disable, allow, prefer, require, verify-ca or verify-full",
                ));
            }
        };
        let mut tls =
            roots.clone().unwrap_or_else(Roots::none).client_config().map_err(StoreError::unavailable)?;
        if !check_name {
            let algorithms = trust::provider().signature_verification_algorithms;
            let verifier = AnyName { roots: roots.as_ref().map(Roots::store), algorithms };
            tls.dangerous().set_certificate_verifier(Arc::new(verifier));
        }

        // wixgate_commit must see what was committed while it waited for its locks.
        let options = config.get_options().unwrap_or_default().to_owned();
        config.options(options + r" -c default_transaction_isolation=read\ committed");
        config.ssl_mode(mode).tcp_user_timeout(2 * TIMEOUT);
        // This is for each address. Without it, one that is silent would use up the time for all.
        if config.get_connect_timeout().is_none() {
            config.connect_timeout(TIMEOUT * 2 / 5);
        }
        if config.get_application_name().is_none() {
            config.application_name("wixgate");
        }
        Ok(Self { config, tls: MakeRustlsConnect::new(tls) })
    }

    /// A connection outside the pool, with the notifications that arrive on it.
    pub(super) async fn connect(
        &self,
    ) -> Result<(Client, mpsc::UnboundedReceiver<Notification>), StoreError> {
        let (client, mut connection) = in_time(self.config.connect(self.tls.clone())).await?;
        let (sender, notifications) = mpsc::unbounded_channel();
        tokio::spawn(async move {
            while let Some(Ok(message)) = poll_fn(|cx| connection.poll_message(cx)).await {
                if let AsyncMessage::Notification(notification) = message {
                    let _ = sender.send(notification);
                }
            }
        });
        Ok((client, notifications))
    }
}

fn read_roots(file: &str) -> Result<Roots, StoreError> {
    let bytes =
        std::fs::read(file).map_err(|error| invalid(&format!("sslrootcert cannot be read: {error}")))?;
    let pem = crate::config::text::decode(&bytes).map_err(|error| error.to_string());
    pem.and_then(|pem| Roots::from_pem(&pem)).map_err(|problem| invalid(&format!("sslrootcert {problem}")))
}

fn invalid(problem: &str) -> StoreError {
    StoreError::Invalid(format!("store.url: {problem}"))
}

/// Takes a certificate for any name: from one of `roots`, or with none, from anyone.
#[derive(Debug)]
struct AnyName {
    roots: Option<Arc<RootCertStore>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for AnyName {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if let Some(roots) = &self.roots {
            let parsed = ParsedCertificate::try_from(certificate)?;
            rustls::client::verify_server_cert_signed_by_trust_anchor(
                &parsed,
                roots,
                intermediates,
                now,
                self.algorithms.all,
            )?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
