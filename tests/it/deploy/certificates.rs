//! Certificates as people really have them.

use std::process::Command;

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, KeyPair, date_time_ymd};

use super::write;
use crate::harness::*;
use crate::proxy::wire::*;

/// Like the one that `openssl req -x509` makes, it is marked as an authority.
fn self_signed(names: &[&str], common_name: &str, last_year: i32) -> Identity {
    let mut parameters =
        CertificateParams::new(names.iter().map(|name| name.to_string()).collect::<Vec<_>>()).unwrap();
    parameters.distinguished_name.push(DnType::CommonName, common_name);
    parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    parameters.not_after = date_time_ymd(last_year, 1, 1);
    let signing_key = KeyPair::generate().unwrap();
    Identity(rcgen::CertifiedKey { cert: parameters.self_signed(&signing_key).unwrap(), signing_key })
}

#[tokio::test]
async fn ca_file_may_be_the_backends_own_certificate_if_that_is_in_date_and_for_its_name() {
    let mut scene = Scene::start("").await;
    let toml = format!("[backend]\nurl = 'https://localhost:{}'\nca_file = 'cert.pem'", scene.backend_port());
    for (listed, impostor, status) in [
        (self_signed(&["localhost"], "any", 2999), None, 200),
        (self_signed(&[], "localhost", 2999), None, 200),
        (self_signed(&["other"], "localhost", 2999), None, 502),
        (self_signed(&[], "other", 2999), None, 502),
        (self_signed(&["localhost"], "any", 2020), None, 502),
        (self_signed(&["localhost"], "any", 2999), Some(self_signed(&["localhost"], "any", 2999)), 502),
    ] {
        listed.write(scene.rig.directory.path());
        scene.rig.reload(&toml).await.unwrap();
        let mut client = scene.client(GET).await;
        if let Ok(tls) = soon(impostor.unwrap_or(listed).acceptor().accept(scene.accept().await)).await {
            let mut backend = Wire::new(tls);
            backend.head().await;
            backend.send(OK).await;
        }
        assert_eq!(client.status().await, status);
    }
}

#[tokio::test]
async fn check_warns_of_an_expired_certificate() {
    let rig = Rig::stopped(
        Store::Sled,
        &format!("{TLS}[backend]\nca_file = 'cert.pem'\n[install]\nfinish = 'auto'"),
    )
    .await;
    self_signed(&["localhost"], "any", 2999).write(rig.directory.path());
    rig.command(&["check"]).await.expect(0).says("0 warnings");
    self_signed(&["localhost"], "any", 2020).write(rig.directory.path());
    let output = rig.command(&["check"]).await.expect(0);
    output.says("`server.tls.cert` expired at 2020-01-01").says("`backend.ca_file` expired at 2020-01-01");
}

#[tokio::test]
async fn der_is_named_with_the_command_that_converts_it() {
    let mut rig = Rig::stopped(Store::Sled, TLS).await;
    let identity = Identity::new();
    identity.write(rig.directory.path());
    write(&rig, "key.pem", identity.0.signing_key.serialize_der());
    rig.command(&["check"]).await.expect(2).says("key is in DER form").says("openssl pkey -inform der");
    write(&rig, "cert.pem", identity.certificate());
    rig.command(&["run"]).await.expect(2).says("cert is in DER form").says("openssl x509 -inform der");
    rig.configure("[backend]\nca_file = 'cert.pem'");
    rig.command(&["check"]).await.expect(2).says("`backend.ca_file` is in DER form");
}

#[tokio::test]
#[ignore = "needs OpenSSL"]
async fn pkcs12_is_named_and_the_commands_in_the_message_convert_it() {
    let rig = Rig::stopped(Store::Sled, TLS).await;
    let openssl = |arguments: &str| {
        let output =
            Command::new("openssl").args(arguments.split(' ')).current_dir(rig.directory.path()).output();
        assert!(output.as_ref().unwrap().status.success(), "{output:?}");
    };
    Identity::new().write(rig.directory.path());
    openssl("pkcs12 -export -in cert.pem -inkey key.pem -out FILE -passout pass:word");
    for name in ["cert.pem", "key.pem"] {
        std::fs::copy(rig.directory.path().join("FILE"), rig.directory.path().join(name)).unwrap();
    }
    let message = rig.command(&["check"]).await.expect(2).says("is a PKCS#12 bundle").stderr;
    for command in message.split('`').filter_map(|part| part.strip_prefix("openssl ")) {
        openssl(&format!("{command} -passin pass:word"));
    }
    rig.command(&["check"]).await.expect(0);
}

#[tokio::test]
async fn a_version_1_certificate_is_named() {
    let rig = Rig::stopped(Store::Sled, TLS).await;
    Identity::new().write(rig.directory.path());
    write(&rig, "cert.pem", include_str!("version-1.pem"));
    rig.command(&["check"]).await.expect(2).says("X.509 version 1").says("subjectAltName");
}
