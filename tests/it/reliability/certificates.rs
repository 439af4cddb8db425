//! PostgreSQL's certificates as `openssl` makes them. psql is the reference for which to take.

use std::path::Path;
use std::process::Command;

use crate::harness::*;

/// Makes `NAME/cert.pem` and `NAME/key.pem` for each kind of certificate.
const MAKE_CERTIFICATES: &str = r#"
set -e
ec='-newkey ec -pkeyopt ec_paramgen_curve:P-256'
self_signed() { mkdir $1; openssl req -x509 -nodes $3 -subj "/CN=$2" -keyout $1/key.pem -out $1/cert.pem; }
signed() {
    mkdir $1; openssl req -new -nodes $3 -subj "/CN=$2" -keyout $1/key.pem -out $1/request
    openssl x509 -req -in $1/request -CA ca/cert.pem -CAkey ca/key.pem -days $4 -out $1/cert.pem $5
}
self_signed ca root "$ec"
self_signed impostor root "$ec"
self_signed self localhost "-newkey rsa:2048"
signed v1 localhost "-newkey rsa:2048" 9
signed expired localhost "$ec" -1
signed client app "$ec" 9
echo 'subjectAltName = DNS:elsewhere.test, IP:127.0.0.1' >extensions
signed v3 localhost "$ec" 9 '-extfile extensions'
chmod 600 */key.pem
"#;

async fn with_certificates() -> Rig {
    let rig = Rig::stopped(Store::Postgres, "").await;
    let made = Command::new("sh")
        .args(["-c", MAKE_CERTIFICATES])
        .current_dir(rig.directory.path())
        .output()
        .unwrap();
    assert!(made.status.success(), "{}", String::from_utf8_lossy(&made.stderr));
    rig
}

/// Whether the gateway connects with `url`, which must be whether psql does.
async fn connects(rig: &mut Rig, url: &str) -> bool {
    rig.configure(&format!("[store]\nurl = '{url}'"));
    let ours = rig.command(&["installs", "list"]).await;
    let psql = Command::new("psql").args(["-Xw", "-d", url, "-c", ""]).output().unwrap();
    assert_eq!(
        ours.code == Some(0),
        psql.status.success(),
        "{url}: {} {}",
        ours.stderr,
        String::from_utf8_lossy(&psql.stderr)
    );
    psql.status.success()
}

#[tokio::test]
#[ignore = "needs PostgreSQL and openssl"]
async fn it_takes_the_server_certificates_that_psql_takes() {
    let mut rig = with_certificates().await;
    let directory = rig.directory.path().to_owned();
    let port = rig.cluster().port();
    let root = |name: &str| format!("&sslrootcert={}", directory.join(name).join("cert.pem").display());
    // For each of the modes below: 1 if it connects.
    for (served, trusted, version, expected) in [
        ("v1", "ca", "TLSv1.3", "111010"),
        ("v1", "ca", "TLSv1.2", "111010"),
        ("self", "self", "TLSv1.3", "111010"),
        ("expired", "ca", "TLSv1.2", "110000"),
        ("v3", "ca", "TLSv1.3", "111001"),
    ] {
        rig.cluster().sql(&format!("ALTER SYSTEM SET ssl_max_protocol_version = '{version}'"));
        rig.cluster().serve_tls(&directory.join(served));
        let mut found = String::new();
        for (host, mode) in [
            ("localhost", "prefer".to_owned()),
            ("localhost", "require".into()),
            ("localhost", format!("verify-ca{}", root(trusted))),
            ("localhost", format!("verify-ca{}", root("impostor"))),
            ("localhost", format!("verify-full{}", root(trusted))),
            ("127.0.0.1", format!("verify-full{}", root(trusted))),
        ] {
            let connected =
                connects(&mut rig, &format!("postgres://wixgate@{host}:{port}/postgres?sslmode={mode}"))
                    .await;
            found.push(if connected { '1' } else { '0' });
        }
        assert_eq!(found, expected, "{served} under {version}");
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL and openssl"]
async fn it_logs_in_with_a_client_certificate_and_takes_an_orms_words_for_tls() {
    let mut rig = with_certificates().await;
    let directory = rig.directory.path().to_owned();
    let file = |name: &str| directory.join(Path::new(name)).display().to_string();
    let base = format!("postgres://app@localhost:{}/postgres?", rig.cluster().port());
    rig.cluster().sql("CREATE ROLE app SUPERUSER LOGIN");
    for (words, code) in [("sslmode=prefer", 0), ("ssl=true", 1), ("sslmode=no-verify", 1)] {
        rig.configure(&format!("[store]\nurl = '{base}{words}'"));
        rig.command(&["installs", "list"]).await.expect(code);
    }

    rig.cluster().trust_clients_of(&directory.join("ca/cert.pem"));
    rig.cluster().serve_tls(&directory.join("v1"));
    rig.cluster().require_login("hostssl all app all cert");
    let identity = format!("sslcert={}&sslkey={}", file("client/cert.pem"), file("client/key.pem"));
    assert!(!connects(&mut rig, &format!("{base}sslmode=require")).await);
    assert!(connects(&mut rig, &format!("{base}sslmode=require&{identity}")).await);
    for (words, code, said) in [
        (format!("ssl=true&{identity}"), 0, ""),
        (format!("sslmode=no-verify&sslrootcert={}&{identity}", file("impostor/cert.pem")), 0, ""),
        (identity.replace("client/key", "ca/key"), 1, "not the key of the certificate"),
        (format!("sslcert={}", file("ca/cert.pem")), 1, "name it in sslrootcert"),
    ] {
        rig.configure(&format!("[store]\nurl = '{base}{words}'"));
        rig.command(&["installs", "list"]).await.expect(code).says(said);
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL and openssl"]
async fn a_certificate_from_the_systems_authorities_must_name_the_host() {
    let mut rig = with_certificates().await;
    let port = rig.cluster().port();
    let system_roots = rig.directory.path().join("ca/cert.pem").display().to_string();
    // This certificate names 127.0.0.1, and not localhost.
    rig.cluster().serve_tls(&rig.directory.path().join("v3"));
    for mode in ["verify-ca", "verify-ca&sslrootcert=system", "require&sslrootcert=system"] {
        for (host, code, said) in [("127.0.0.1", 0, ""), ("localhost", 1, "not valid for name")] {
            rig.configure(&format!(
                "[store]\nurl = 'postgres://wixgate@{host}:{port}/postgres?sslmode={mode}'"
            ));
            let variables = [("SSL_CERT_FILE", &*system_roots)];
            rig.command_with_variables(&["installs", "list"], &variables).await.expect(code).says(said);
        }
    }
}

/// Direct TLS came with PostgreSQL 17, which Debian 12 does not have. So this reads the handshake itself.
#[tokio::test]
async fn direct_tls_names_the_protocol_that_postgresql_asks_for() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let server = listener.local_addr().unwrap();
    let toml =
        format!("[store]\nurl = 'postgres://wixgate@{server}/app?sslmode=require&sslnegotiation=direct'");
    let rig = Rig::stopped(Store::Sled, &toml).await;
    let protocols = async move {
        let (stream, _) = listener.accept().await.unwrap();
        let handshake = tokio_rustls::LazyConfigAcceptor::new(Default::default(), stream).await.unwrap();
        handshake.client_hello().alpn().into_iter().flatten().map(<[u8]>::to_vec).collect::<Vec<_>>()
    };
    let (protocols, _) = tokio::join!(soon(protocols), rig.command(&["installs", "list"]));
    assert_eq!(protocols, [b"postgresql"]);
}
