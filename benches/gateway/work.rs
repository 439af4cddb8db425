//! What the load asks for, and what counts as a right answer.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use http::header::{AUTHORIZATION, HOST, LOCATION};
use http::{Method, Request, StatusCode};
use serde_json::json;
use wixgate::sim::{Role, Sim, Subject};

use crate::Result;
use crate::backend::{LARGE, SITE, SMALL};
use crate::client::Client;
use crate::stage::{KEY, PUBLIC_URL};

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Instance,
    Tag,
    Frontend,
    Large,
    Post,
    Http2,
    Webhook,
    Install,
}

pub struct Work {
    kind: Kind,
    sim: Sim,
    /// Made beforehand, and sent in turn.
    pub requests: Vec<Request<Bytes>>,
    next: AtomicUsize,
}

impl Work {
    /// `count` requests, spread over the first `sites` installations.
    pub fn new(kind: Kind, sim: &Sim, sites: u32, count: u32) -> Result<Self> {
        let requests = (0..count).map(|n| request(kind, sim, &sim.bulk_id(n % sites), n));
        Ok(Self { kind, sim: sim.clone(), requests: requests.collect::<http::Result<_>>()?, next: 0.into() })
    }

    pub async fn perform(&self, client: &mut Client) -> Result {
        let request = &self.requests[self.next.fetch_add(1, Relaxed) % self.requests.len()];
        let (mut head, mut length) = client.send(request.clone()).await?;
        let expected = match self.kind {
            Kind::Install => {
                let installer = head.headers.get(LOCATION).ok_or("the install did not begin")?.to_str()?;
                let callback = self.sim.consent(installer, &self.sim.new_site())?.replace(PUBLIC_URL, "");
                (head, length) =
                    client.send(Request::get(callback).header(HOST, "app").body(Bytes::new())?).await?;
                (StatusCode::FOUND, 0)
            }
            Kind::Webhook => (StatusCode::OK, length),
            Kind::Large => (StatusCode::OK, LARGE.len()),
            _ => (StatusCode::OK, SMALL.len()),
        };
        if (head.status, length) == expected {
            Ok(())
        } else {
            Err(format!("a reply of {length} bytes: {head:?}").into())
        }
    }
}

fn request(kind: Kind, sim: &Sim, site: &str, n: u32) -> http::Result<Request<Bytes>> {
    let signed = |path: &str| format!("{path}?instance={}", sim.signed_instance(site, Role::Owner));
    let (request, mut body) = (Request::builder().header(HOST, "app").header(SITE, site), Bytes::new());
    let request = match kind {
        Kind::Instance => request.uri(signed("/api")),
        Kind::Large => request.uri(signed("/large")),
        Kind::Http2 => request.uri(signed("https://app/api")),
        Kind::Tag => request.uri("/api").header("x-wix-instance-id", site).header("x-wixgate-key", KEY),
        Kind::Frontend => request.uri("/api").header(AUTHORIZATION, sim.frontend_token(site, Subject::User)),
        Kind::Install => request.uri("/_wix/install"),
        Kind::Post => {
            body = Bytes::from_static(&LARGE[..4096]);
            request.method(Method::POST).uri(signed("/api"))
        }
        Kind::Webhook => {
            body = sim.webhook_jwt(site, "OrderPaid", &json!({"id": n.to_string()})).into();
            request.method(Method::POST).uri("/hook")
        }
    };
    request.body(body)
}
