//! An app's calls to Wix's real address, from each language's usual HTTP clients.

use std::sync::{Arc, Mutex};

use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncWriteExt, BufReader, copy_bidirectional};
use tokio::net::{TcpListener, TcpStream};

use super::outside::{run, shell};
use super::*;

const CONTACTS: &str = "https://www.wixapis.com/contacts/v4/contacts";
const MOCK: &str = r#"{"from":"the mock"}"#;
const OTHER: &str = "from the other host";

/// Each client's command, and the number of libraries with which it calls each URL.
fn clients() -> [(String, usize); 4] {
    let python = format!("{ROOT}/tests/outside/.venv/bin/python {ROOT}/tests/outside/clients/python.py");
    // As `npm start` does.
    let starter = "node -e 'child_process.spawn(process.argv[1], process.argv.slice(2), {stdio: `inherit`})'";
    [
        (format!("node {ROOT}/tests/outside/clients/node.js"), 3),
        (format!("{starter} {python}"), 3),
        (python, 3),
        (format!("php {ROOT}/tests/outside/clients/curl.php"), 1),
    ]
}

/// A project with an installed site and a mock, and an https server that only the developer's own CA file trusts.
struct Scene {
    project: Project,
    token: String,
    other_host: String,
    /// What the developer has set.
    own: Vec<(&'static str, String)>,
}

impl Scene {
    async fn new() -> Self {
        let folder = tempfile::Builder::new().prefix("my app's $folder").tempdir().unwrap();
        let project = Project { backend: Backend::start().await, folder };
        project.save_config("");
        project.write("wix-mocks/contacts/v4/contacts/GET.json", MOCK);
        let dev = project.start().await;
        let token = dev.token(&dev.install().await).await;
        let identity = Identity::new();
        identity.write(project.folder.path());
        let ca_file = project.path("cert.pem").display().to_string();
        let own = ["NODE_EXTRA_CA_CERTS", "REQUESTS_CA_BUNDLE"].map(|name| (name, ca_file.clone())).into();
        Self { project, token, other_host: serve_other_host(&identity).await, own }
    }

    /// Runs a client as the child of `wixgate dev`.
    async fn assert_reaches_both(&self, client: &str, libraries: usize) {
        let script = format!("{client} {} {CONTACTS} {} >replies 2>&1", self.token, self.other_host);
        self.project.write("config.toml", "");
        let mut command = dev_command(self.project.folder.path());
        command.envs(self.own.clone()).args(["--", "sh", "-c", &script]);
        soon(tokio::process::Command::from(command).output()).await.unwrap();
        let expected = [MOCK, OTHER].map(|reply| format!("{reply}\n").repeat(libraries)).concat();
        assert_eq!(self.project.read("replies"), expected, "{client}");
    }
}

async fn read_head(stream: &mut (impl AsyncBufRead + Unpin)) -> String {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") && stream.read_line(&mut head).await.unwrap() > 0 {}
    head
}

async fn serve_other_host(identity: &Identity) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("https://localhost:{}/", listener.local_addr().unwrap().port());
    let acceptor = identity.acceptor();
    tokio::spawn(async move {
        loop {
            let Ok(stream) = acceptor.accept(listener.accept().await.unwrap().0).await else { continue };
            let mut stream = BufReader::new(stream);
            read_head(&mut stream).await;
            let head = format!("HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: {}", OTHER.len());
            stream.write_all(format!("{head}\r\n\r\n{OTHER}").as_bytes()).await.unwrap();
            let _ = stream.shutdown().await;
        }
    });
    url
}

/// Returns its URL, and the heads of the requests that it has had.
async fn serve_own_proxy() -> (String, Arc<Mutex<Vec<String>>>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://me:hunter2@{}", listener.local_addr().unwrap());
    let heads = Arc::new(Mutex::new(Vec::new()));
    let seen = heads.clone();
    tokio::spawn(async move {
        loop {
            let mut client = BufReader::new(listener.accept().await.unwrap().0);
            let head = read_head(&mut client).await;
            seen.lock().unwrap().push(head.clone());
            let mut server = TcpStream::connect(head.split(' ').nth(1).unwrap()).await.unwrap();
            client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await.unwrap();
            tokio::spawn(async move { copy_bidirectional(&mut client, &mut server).await });
        }
    });
    (url, heads)
}

#[tokio::test]
#[ignore = "needs unshare, Node.js, Python and PHP"]
async fn a_child_reaches_the_simulator_at_wixs_address_and_other_hosts_as_before() {
    if ran_with_only_loopback() {
        return;
    }
    let scene = Scene::new().await;
    for (client, libraries) in clients() {
        scene.assert_reaches_both(&client, libraries).await;
    }
}

#[tokio::test]
#[ignore = "needs unshare, Node.js, Python and PHP"]
async fn the_developers_own_proxy_gets_the_calls_that_it_got_before_except_those_to_wix() {
    if ran_with_only_loopback() {
        return;
    }
    let mut scene = Scene::new().await;
    let (url, heads) = serve_own_proxy().await;
    scene.own.push(("HTTPS_PROXY", url));
    for (exceptions, is_used) in [("", true), (".wixapis.com", true), ("localhost", false), ("*", false)] {
        scene.own.push(("NO_PROXY", exceptions.into()));
        for (client, libraries) in clients() {
            scene.assert_reaches_both(&client, libraries).await;
            let heads = std::mem::take(&mut *heads.lock().unwrap());
            // Of Node's three, only axios reads the proxy variables.
            let proxied = if client.ends_with("node.js") { 1 } else { libraries };
            assert_eq!(heads.len(), if is_used { proxied } else { 0 }, "{client} {exceptions:?}");
            for head in heads {
                assert!(
                    head.starts_with("CONNECT localhost:") && head.contains("bWU6aHVudGVyMg=="),
                    "{head}"
                );
            }
        }
    }
}

#[tokio::test]
#[ignore = "needs unshare, Node.js, Python and PHP"]
async fn an_app_that_is_started_by_hand_gets_the_same_and_may_ask_for_its_own_tokens() {
    if ran_with_only_loopback() {
        return;
    }
    let scene = Scene::new().await;
    let folder = scene.project.folder.path();
    // A shell that has loaded the variables may start the next run too.
    let load = "set -a; . .wixgate-dev/env";
    let dev = Dev::start(&mut shell(folder, &format!("{load}; exec wixgate dev --port 0"))).await;
    for (client, libraries) in clients() {
        let replies = run(shell(folder, &format!("{load}; {client} {} {CONTACTS}", scene.token))).await;
        assert_eq!(replies, format!("{MOCK}\n").repeat(libraries), "{client}");
    }
    assert_eq!(scene.project.read(".wixgate-dev/env").matches("--require").count(), 1);

    // `node --env-file` cannot read a value that has both kinds of quotes, as this folder's name needs.
    let project = Project::new("").await;
    drop(dev);
    let dev = project.start().await;
    let site = dev.text("new-site", json!({}), "instance_id").await;
    let refresh_token = dev.text("install", json!({"instance_id": site}), "refresh_token").await;
    let app = format!("node --env-file=.wixgate-dev/env {ROOT}/tests/outside/clients/own-tokens.js");
    let sites = run(shell(project.folder.path(), &format!("{app} {site} {refresh_token}"))).await;
    assert_eq!(sites, format!("{site}\n").repeat(3));
}

#[tokio::test]
async fn the_authority_is_only_for_wixs_hosts_and_lasts_across_a_restart() {
    use x509_parser::extensions::GeneralName;

    let project = Project::new("").await;
    drop(project.start().await);
    let saved = project.read(".wixgate-dev/proxy/certificates.json");
    drop(project.start().await);
    assert_eq!(project.read(".wixgate-dev/proxy/certificates.json"), saved);
    assert_eq!(saved.matches("BEGIN PRIVATE KEY").count(), 1, "only the server's key is kept");

    let saved: Value = serde_json::from_str(&saved).unwrap();
    let (_, pem) = x509_parser::pem::parse_x509_pem(saved["authority"].as_str().unwrap().as_bytes()).unwrap();
    let authority = pem.parse_x509().unwrap();
    let constraints = authority.name_constraints().unwrap().unwrap();
    let permitted = constraints.value.permitted_subtrees.iter().flatten().map(|subtree| subtree.base.clone());
    let hosts =
        ["www.wixapis.com", "edge.wixapis.com", "www.wix.com", "dev.wix.com"].map(GeneralName::DNSName);
    assert!(constraints.critical && permitted.eq(hosts));
}
