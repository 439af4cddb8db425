//! Certificates by ACME, from Let's Encrypt's test server, Pebble.

use std::net::SocketAddr;
use std::process::Command;
use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use serde_json::json;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::{until_listening, write};
use crate::harness::*;

const ISSUED: &str = "wixgate_certificate_orders_total{outcome=\"ok\"}";
const FAILED: &str = "wixgate_certificate_orders_total{outcome=\"failed\"}";
/// Longer than any certificate of Pebble's lasts.
const SIX_YEARS: std::time::Duration = DAY.saturating_mul(6 * 365);

struct Pebble {
    program: Option<Program>,
    /// The authority that signs what it issues.
    root: CertificateDer<'static>,
    http_port: u16,
}

impl Pebble {
    /// Also configures the rig to get its certificate here. Pebble really checks each challenge.
    async fn start(rig: &mut Rig) -> Self {
        let [api, management, http_port, tls_port] = [(); 4].map(|()| free_port());
        let identity = Identity::new();
        identity.write(rig.directory.path());
        let config = json!({"pebble": {
            "listenAddress": format!("127.0.0.1:{api}"), "managementListenAddress": format!("127.0.0.1:{management}"),
            "certificate": "cert.pem", "privateKey": "key.pem", "httpPort": http_port, "tlsPort": tls_port,
        }});
        write(rig, "pebble.json", config.to_string());
        let mut command = Command::new("pebble");
        command.args(["-config", "pebble.json"]).current_dir(rig.directory.path());
        command.envs([
            ("PEBBLE_VA_NOSLEEP", "1"),
            ("PEBBLE_WFE_NONCEREJECT", "0"),
            ("PEBBLE_AUTHZREUSE", "0"),
        ]);
        let program = Program::start(&mut command);
        until_listening(api).await;
        until_listening(management).await;

        let client =
            reqwest::Client::builder().tls_backend_preconfigured(trusting(identity.certificate())).no_proxy();
        let root =
            client.build().unwrap().get(format!("https://localhost:{management}/roots/0")).fetch().await;
        rig.configure(&format!(
            "[server]\npublic_url = 'https://localhost:{tls_port}'\nlisten = '127.0.0.1:{tls_port}'\n\
             [server.acme]\nemail = 'ops@example.test'\ndirectory = 'https://localhost:{api}/dir'\nca_file = 'cert.pem'"
        ));
        Self { program: Some(program), root: CertificateDer::from_pem_slice(&root.body).unwrap(), http_port }
    }

    /// The certificate that a gateway serves, which must be one of Pebble's.
    async fn served_by(&self, gateway: SocketAddr) -> CertificateDer<'static> {
        let stream = TcpStream::connect(gateway).await.unwrap();
        let connector = TlsConnector::from(Arc::new(trusting(self.root.clone())));
        let stream = soon(connector.connect("localhost".try_into().unwrap(), stream)).await.unwrap();
        stream.get_ref().1.peer_certificates().unwrap()[0].clone()
    }
}

fn trusting(root: CertificateDer<'static>) -> rustls::ClientConfig {
    let mut roots = rustls::RootCertStore::empty();
    roots.add(root).unwrap();
    let builder =
        rustls::ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
    builder.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots).with_no_client_auth()
}

async fn until_issued(rig: &Rig, count: f64) {
    eventually(async || rig.metric(ISSUED).await + rig.metric(FAILED).await >= count).await;
    assert_eq!((rig.metric(ISSUED).await, rig.metric(FAILED).await), (count, 0.0));
}

#[tokio::test]
#[ignore = "needs Pebble"]
async fn a_certificate_is_issued_outlasts_a_restart_is_renewed_and_outlasts_a_failed_renewal() {
    let mut rig = Rig::stopped(Store::Sled, "").await;
    let mut pebble = Pebble::start(&mut rig).await;
    rig.run().await;
    until_issued(&rig, 1.0).await;
    let first = pebble.served_by(rig.address()).await;
    assert!(rig.metric("wixgate_certificate_expiry_timestamp_seconds").await > 1.7e9);

    rig.stop().await;
    for file in files_under(&rig.directory.path().join("wixgate-data")) {
        assert!(!String::from_utf8_lossy(&std::fs::read(file).unwrap()).contains("PRIVATE KEY"));
    }
    rig.run().await;
    assert_eq!((pebble.served_by(rig.address()).await, rig.metric(ISSUED).await), (first.clone(), 0.0));

    rig.advance(SIX_YEARS);
    until_issued(&rig, 1.0).await;
    let second = pebble.served_by(rig.address()).await;
    assert_ne!(first, second);

    pebble.program = None;
    rig.advance(SIX_YEARS);
    eventually(async || rig.metric(FAILED).await == 1.0).await;
    assert_eq!(pebble.served_by(rig.address()).await, second);
}

#[tokio::test]
#[ignore = "needs Pebble and PostgreSQL"]
async fn replicas_share_one_certificate_and_plain_http_answers_the_challenge() {
    let mut rig = Rig::stopped(Store::Postgres, "").await;
    let pebble = Pebble::start(&mut rig).await;
    // Pebble cannot reach either replica's TLS port, and reaches only the second over plain HTTP.
    rig.configure("[server]\nlisten = '127.0.0.1:0'\n[server.acme]\nhttp_listen = '127.0.0.1:0'");
    rig.run().await;
    rig.configure(&format!("[server.acme]\nhttp_listen = '127.0.0.1:{}'", pebble.http_port));
    let replica = rig.another().await.unwrap();
    let metrics = format!("http://{}/metrics", replica.internal_address().unwrap());
    let has_none = "wixgate_certificate_expiry_timestamp_seconds 0\n";
    eventually(async || !rig.http.get(&metrics).fetch().await.text().contains(has_none)).await;
    eventually(async || rig.metric("wixgate_certificate_expiry_timestamp_seconds").await > 0.0).await;
    assert_eq!(pebble.served_by(replica.address()).await, pebble.served_by(rig.address()).await);
    rig.command(&["check"]).await.expect(0).says("Replicas share it");
    replica.stop().await.unwrap();
}

#[tokio::test]
async fn without_an_authority_the_failure_is_logged_and_plain_http_is_still_redirected() {
    let port = free_port();
    let nobody = free_port();
    let toml = format!(
        "[server.acme]\ndirectory = 'https://127.0.0.1:{nobody}/dir'\nhttp_listen = '127.0.0.1:{port}'"
    );
    let mut rig = Rig::start_binary(Store::Sled, &toml).await;
    assert!(
        rig.process()
            .logged("cannot get a certificate for app.example.test")
            .await
            .contains("cannot be reached")
    );
    assert_eq!(rig.metric(FAILED).await, 1.0);
    let plain =
        rig.http.post(format!("http://127.0.0.1:{port}//a?b=%20")).header("host", "other.test").fetch().await;
    assert_eq!(plain.expect(308).location(), format!("{PUBLIC_URL}//a?b=%20"));
    assert_eq!(rig.backend.seen().len(), 0);

    rig.command(&["check"]).await.expect(0).says("Replicas cannot share it");
    for public_url in ["http://app.example.test", "https://192.0.2.1"] {
        rig.configure(&format!("[server]\npublic_url = '{public_url}'"));
        rig.command(&["check"]).await.expect(2).says("must be https:// and a domain name");
    }
}
