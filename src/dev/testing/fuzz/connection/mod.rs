//! A whole HTTP/1 connection through the real gateway, over loopback. Requests are split at any byte and
//! pipelined, with pauses, early replies, upgrades and half-closes. No request may be lost or repeated,
//! or get another's reply.
//!
//! Client, gateway and backend share one thread, and a pause only moves the watchdog's time.

mod backend;
mod script;

use std::cell::Cell;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{Builder, LocalRuntime};
use tokio::sync::watch;

use self::script::{Kind, Request, Script};
use crate::config::Config;
use crate::gateway::ProcessState;
use crate::server::SteppedWorker;
use crate::services::Services;
use crate::types::clock::Clock;

/// Longer than the quiet period, after which a connection frees its buffers.
const PAUSE: Duration = Duration::from_secs(1);
/// Only so that a lost request fails the run and does not hang it.
const GIVE_UP: Duration = Duration::from_secs(60);
const STORE_KEY: &str = "dGhlIHN0b3JlIGtleSBvZiB3aXhnYXRlJ3MgdGVzdHM=";

thread_local! {
    /// Opening a store takes far longer than a run, so one gateway serves them all. It is leaked
    /// because a runtime cannot be dropped while its thread ends.
    static RIG: &'static (LocalRuntime, Rig) = {
        let runtime = Builder::new_current_thread().enable_all().build_local(Default::default()).unwrap();
        let rig = runtime.block_on(Rig::start());
        Box::leak(Box::new((runtime, rig)))
    };
}

pub fn run(input: &[u8]) {
    let (runtime, rig) = RIG.with(|rig| *rig);
    let ran = runtime.block_on(async { tokio::time::timeout(GIVE_UP, rig.run(input)).await });
    let arrived: Vec<_> =
        rig.log.borrow().iter().map(|(path, body)| (path.clone(), body.is_some())).collect();
    assert!(ran.is_ok(), "something never arrived, for the input {input:?}; the backend has {arrived:?}");
}

struct Rig {
    worker: SteppedWorker,
    listener: TcpListener,
    log: backend::Log,
    runs: Cell<u64>,
}

impl Rig {
    async fn start() -> Self {
        let backend = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", backend.local_addr().unwrap());
        // No request here uses Wix or the store, so the directory can go as soon as the store is open.
        let directory = tempfile::tempdir().unwrap();
        let text = format!(
            "[app]\nid = 'app'\nsecret = 'hush'\n[server]\npublic_url = 'https://a.test'\n\
             [backend]\nurl = '{url}'\n[wix]\napi_url = '{url}'\nsite_url = '{url}'\n\
             [store]\npath = '{}'\nkeys = ['{STORE_KEY}']\n\
             [limits]\nheader_timeout = '1h'\nidle_timeout = '1h'\nstall_timeout = '1h'\n\
             [[route]]\npath = '/Refused'\naccess = 'admin'",
            directory.path().join("store").display(),
        );
        let (_, config) = watch::channel(Arc::new(Config::draft(Path::new(""), &text).unwrap()));
        let services = Services::open(config, Clock::default()).await.unwrap();
        let log = backend::Log::default();
        tokio::spawn(backend::serve(backend, log.clone()));
        Self {
            worker: SteppedWorker::new(ProcessState::new(services)).unwrap(),
            listener: TcpListener::bind("127.0.0.1:0").await.unwrap(),
            log,
            runs: 0.into(),
        }
    }

    async fn run(&self, input: &[u8]) {
        let run = self.runs.replace(self.runs.get() + 1);
        let script = Script::parse(input, run);
        self.log.send_replace(Vec::new());
        let mut client = TcpStream::connect(self.listener.local_addr().unwrap()).await.unwrap();
        client.set_nodelay(true).unwrap();
        let accepted = self.listener.accept().await.unwrap().0.into_std().unwrap();
        let (from_gateway, to_gateway) = client.split();
        let (count_reply, replies) = watch::channel(0);
        tokio::join!(
            self.worker.serve(accepted),
            self.send(&script, to_gateway, replies.clone()),
            check_replies(&script, from_gateway, count_reply),
        );
        let answered = *replies.borrow();
        // A client that closes its sending side counts as gone, so it may miss its last replies.
        assert!(!script.waits || answered == script.served().len(), "only {answered} replies, for {input:?}");
        self.check_backend(&script, run, answered).await;
    }

    async fn send(&self, script: &Script, mut socket: WriteHalf<'_>, mut replies: watch::Receiver<usize>) {
        let mut sent = 0;
        for &(offset, gap) in &script.cuts {
            // The gateway may have closed, behind a request that ends the connection.
            let _ = socket.write_all(&script.bytes[sent..offset]).await;
            sent = offset;
            if gap.awaits_replies {
                let due = script.served().iter().filter(|request| request.answerable_at <= sent).count();
                let _ = replies.wait_for(|count| *count >= due).await;
            }
            // Each yield lets the gateway take a step. The rules must hold however far it gets.
            tokio::task::yield_now().await;
            if gap.pauses {
                self.worker.advance(PAUSE);
                tokio::task::yield_now().await;
            }
        }
        let _ = socket.write_all(&script.bytes[sent..]).await;
        if script.waits {
            let _ = replies.wait_for(|count| *count >= script.served().len()).await;
        }
        let _ = socket.shutdown().await;
    }

    /// The backend got the requests in order and once each: all that were answered, and none that is
    /// not to be served. An answered request's body arrives whole.
    async fn check_backend(&self, script: &Script, run: u64, answered: usize) {
        let is_forwarded = |request: &&Request| request.kind != Kind::Refused;
        let mut log = self.log.subscribe();
        for request in script.served()[..answered].iter().filter(is_forwarded) {
            if request.kind != Kind::Upgrade {
                let whole = (request.path.clone(), Some(request.body.clone().into()));
                log.wait_for(|log| log.contains(&whole)).await.unwrap();
            }
        }
        // A request that an earlier run cancelled can arrive late.
        let is_earlier = |path: &str| path.split('/').nth(2).is_some_and(|other| other != run.to_string());
        let log = log.borrow();
        let got: Vec<_> = log.iter().map(|(path, _)| path).filter(|path| !is_earlier(path)).collect();
        let sent: Vec<_> = script.served().iter().filter(is_forwarded).map(|request| &request.path).collect();
        assert!(sent.starts_with(&got), "the client sent {sent:?}, and the backend got {got:?}");
    }
}

/// Reads to the end of the connection. Each reply must be the one for the next request.
async fn check_replies(script: &Script, socket: ReadHalf<'_>, count: watch::Sender<usize>) {
    let mut socket = BufReader::new(socket);
    let mut tunnelled = "";
    for request in script.served() {
        let Some((head, body)) = read_reply(&mut socket).await else { return };
        let (status, expected_body) = match request.kind {
            Kind::Refused => ("401", None),
            Kind::Upgrade => ("101", Some("")),
            Kind::Early => ("200", Some("")),
            Kind::Plain | Kind::Declined | Kind::Last => ("200", Some(&*request.body)),
        };
        assert!(head.starts_with(&format!("HTTP/1.1 {status} ")), "{} got {head}", request.path);
        if let Some(expected_body) = expected_body {
            assert!(head.contains(&format!("X-Path: {}\r\n", request.path)), "{} got {head}", request.path);
            assert_eq!(body, expected_body.as_bytes(), "{}", request.path);
        }
        if request.kind == Kind::Upgrade {
            tunnelled = &request.body;
        }
        count.send_modify(|count| *count += 1);
    }
    let mut rest = String::new();
    socket.read_to_string(&mut rest).await.unwrap();
    assert_eq!(rest, tunnelled, "what followed the last reply");
}

/// A head and its body, or `None` if the connection ends first.
async fn read_reply(socket: &mut BufReader<ReadHalf<'_>>) -> Option<(String, Vec<u8>)> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        socket.read_line(&mut head).await.ok().filter(|count| *count > 0)?;
    }
    let length = head.lines().find_map(|line| line.strip_prefix("Content-Length: "));
    let mut body = vec![0; length.map_or(0, |length| length.parse().unwrap())];
    socket.read_exact(&mut body).await.ok()?;
    Some((head, body))
}
