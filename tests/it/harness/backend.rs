//! A backend that records each request, and answers with that record as JSON.

use std::sync::Arc;

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use serde::{Deserialize, Serialize};
use tokio::net::TcpListener;
use tokio::sync::watch;

use super::soon;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Seen {
    pub method: String,
    pub target: String,
    pub headers: Vec<(String, String)>,
    pub body: String,
}

impl Seen {
    /// Fails if the header is repeated.
    #[track_caller]
    pub fn header(&self, name: &str) -> Option<&str> {
        let mut values =
            self.headers.iter().filter(|(found, _)| found == name).map(|(_, value)| value.as_str());
        let first = values.next();
        assert_eq!(values.next(), None, "{name} is repeated");
        first
    }
}

/// The head to answer a request with, or `None` to leave it waiting until the rule changes.
type Rule = Arc<dyn Fn(&Seen) -> Option<http::response::Builder> + Send + Sync>;

#[derive(Clone)]
pub struct Backend {
    pub url: String,
    seen: watch::Sender<Vec<Seen>>,
    rule: watch::Sender<Rule>,
}

impl Backend {
    pub async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let backend = Self {
            url,
            seen: watch::Sender::default(),
            rule: watch::Sender::new(Arc::new(|_| Some(Response::builder()))),
        };
        let served = backend.clone();
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let backend = served.clone();
                let service = hyper::service::service_fn(move |request| backend.clone().answer(request));
                tokio::spawn(
                    hyper::server::conn::http1::Builder::new()
                        .serve_connection(TokioIo::new(stream), service),
                );
            }
        });
        backend
    }

    pub fn set_rule(&self, rule: impl Fn(&Seen) -> Option<http::response::Builder> + Send + Sync + 'static) {
        self.rule.send_replace(Arc::new(rule));
    }

    pub fn set_status(&self, status: u16) {
        self.set_rule(move |_| Some(Response::builder().status(status)));
    }

    pub fn seen(&self) -> Vec<Seen> {
        self.seen.borrow().clone()
    }

    /// Waits until the requests so far satisfy `enough`, and returns them.
    pub async fn until(&self, enough: impl Fn(&[Seen]) -> bool) -> Vec<Seen> {
        soon(self.seen.subscribe().wait_for(|seen| enough(seen))).await.unwrap().clone()
    }

    async fn answer(self, request: Request<Incoming>) -> hyper::Result<Response<Full<Bytes>>> {
        let (head, body) = request.into_parts();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let seen = Seen {
            method: head.method.to_string(),
            target: head.uri.to_string(),
            headers: head
                .headers
                .iter()
                .map(|(name, value)| (name.to_string(), text(value.as_bytes())))
                .collect(),
            body: text(&body.collect().await?.to_bytes()),
        };
        // The rule is applied first, so that a test which has seen the request can change it.
        let mut rule = self.rule.subscribe();
        let mut head = rule.borrow_and_update()(&seen);
        self.seen.send_modify(|all| all.push(seen.clone()));
        while head.is_none() {
            rule.changed().await.unwrap();
            head = rule.borrow_and_update()(&seen);
        }
        Ok(head.unwrap().body(serde_json::to_vec(&seen).unwrap().into()).unwrap())
    }
}
