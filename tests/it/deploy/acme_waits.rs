//! How long the gateway waits for a certificate authority that is slow, or that limits it.
//! Pebble can be made to do neither at will, so the authority here is a scripted one.

use std::convert::Infallible;

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use serde_json::json;
use tokio::net::TcpListener;
use tokio::sync::watch;

use crate::harness::*;

const FAILURE: &str = "cannot get a certificate";

#[derive(Clone, Copy, PartialEq)]
enum Script {
    /// Refuses each order, and asks for a wait of two hours.
    RateLimited,
    /// Keeps an order pending until it has been polled this often, and then refuses it.
    PendingFor(usize),
}

#[derive(Clone)]
struct Authority {
    url: String,
    script: Script,
    paths: watch::Sender<Vec<String>>,
}

impl Authority {
    async fn start(script: Script) -> (Self, Rig) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let toml = format!("[server.acme]\ndirectory = '{url}/directory'");
        let authority = Self { url, script, paths: watch::Sender::default() };
        let served = authority.clone();
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let authority = served.clone();
                let service = hyper::service::service_fn(move |request| authority.clone().answer(request));
                let server = hyper::server::conn::http1::Builder::new();
                tokio::spawn(server.serve_connection(TokioIo::new(stream), service));
            }
        });
        (authority, Rig::start_binary(Store::Sled, &toml).await)
    }

    fn count(&self, path: &str) -> usize {
        self.paths.borrow().iter().filter(|seen| *seen == path).count()
    }

    async fn answer(self, request: Request<Incoming>) -> Result<Response<Full<Bytes>>, Infallible> {
        let path = request.uri().path().to_owned();
        let _ = request.into_body().collect().await;
        self.paths.send_modify(|paths| paths.push(path.clone()));
        let at = |path: &str| format!("{}{path}", self.url);
        let order = |status| json!({"status": status, "authorizations": [], "finalize": at("/finalize")});
        let mut head = Response::builder().header("replay-nonce", "bm9uY2U").header("location", at("/poll"));
        let body = match (&*path, self.script) {
            ("/directory", _) => {
                json!({"newNonce": at("/nonce"), "newAccount": at("/account"), "newOrder": at("/order")})
            }
            ("/order", Script::RateLimited) => {
                head = head.status(429).header("retry-after", "7200");
                json!({"type": "urn:ietf:params:acme:error:rateLimited", "status": 429})
            }
            ("/poll", Script::PendingFor(polls)) if self.count("/poll") >= polls => order("invalid"),
            _ => order("pending"),
        };
        Ok(head.body(body.to_string().into()).unwrap())
    }
}

#[tokio::test]
async fn the_wait_that_the_authority_asks_for_outlasts_a_restart() {
    let (authority, mut rig) = Authority::start(Script::RateLimited).await;
    assert!(rig.process().logged(FAILURE).await.contains("retry_in_s=7200"));
    rig.stop().await;
    rig.run_binary().await;
    rig.process().logged("the next is at").await;
    assert_eq!(authority.count("/order"), 1);

    rig.stop().await;
    rig.advance(2 * HOUR);
    rig.run().await;
    eventually(async || authority.count("/order") == 2).await;
}

#[tokio::test]
#[ignore = "waits 15 seconds"]
async fn an_order_that_a_crash_cut_short_counts_as_failed() {
    let (authority, mut rig) = Authority::start(Script::PendingFor(10)).await;
    eventually(async || authority.count("/order") == 1).await;
    rig.process().kill();
    authority.paths.send_modify(|paths| paths.extend(vec!["/poll".to_owned(); 10]));
    rig.run_binary().await;
    assert!(rig.process().logged(FAILURE).await.contains("retry_in_s=60"));
}

#[tokio::test]
#[ignore = "waits 35 seconds"]
async fn a_slow_order_is_polled_until_the_authority_has_decided() {
    let (authority, mut rig) = Authority::start(Script::PendingFor(16)).await;
    assert!(rig.process().logged(FAILURE).await.contains("refused the order"));
    assert_eq!([authority.count("/order"), authority.count("/poll")], [1, 16]);
}
