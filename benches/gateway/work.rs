//! What the load asks for, and what counts as a right answer.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use http::header::{AUTHORIZATION, HOST, LOCATION, REFERER};
use http::{Method, Request, StatusCode};
use serde_json::json;
use wixgate::sim::{Role, Sim, Subject};

use crate::Result;
use crate::backend::{Canned, LARGE, SITE};
use crate::client::Client;
use crate::testbed::{KEY, PUBLIC_URL};

const BROWSER: [(&str, &str); 12] = [
    ("connection", "keep-alive"),
    ("sec-ch-ua-platform", "\"Linux\""),
    (
        "user-agent",
        "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36",
    ),
    ("sec-ch-ua", "\"Chromium\";v=\"140\", \"Not=A?Brand\";v=\"24\""),
    ("sec-ch-ua-mobile", "?0"),
    ("accept", "*/*"),
    ("sec-fetch-site", "same-origin"),
    ("sec-fetch-mode", "cors"),
    ("sec-fetch-dest", "empty"),
    ("accept-encoding", "gzip, deflate, br, zstd"),
    ("accept-language", "en-US,en;q=0.9"),
    ("cookie", "theme=dark; seen=2026-01-01; tour=done"),
];

/// The method, target and body length of each request of [`Kind::Mixed`].
const MIXED: [(&str, &str, usize); 5] = [
    ("GET", "/items?sort=-created&filter=%7B%22paid%22%3Atrue%7D&limit=50", 0),
    ("PUT", "/items/7", 300),
    ("GET", "/Reports/Q1%202026.csv", 0),
    ("DELETE", "/items/7", 0),
    ("POST", "/settings/save", 20_000),
];

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// To the backend itself, with the token already.
    Direct,
    Instance,
    Browser,
    Tag,
    Frontend,
    Large,
    Post,
    /// Methods, statuses and places of the credential that no other kind has.
    Mixed,
    /// To the Express example, through the gateway.
    App,
    /// To the Express example itself.
    AppDirect,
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

    /// Replaces the signed instance in each `Referer` with the session that the gateway gives for it.
    pub async fn begin_sessions(&mut self, client: &mut Client) -> Result {
        for request in &mut self.requests {
            let mut click = request.clone();
            *click.uri_mut() = "/dashboard/orders?locale=en".parse()?;
            click.headers_mut().insert("sec-fetch-dest", "iframe".parse()?);
            let page = client.send(click).await?.0.headers.remove(LOCATION).ok_or("no session began")?;
            request.headers_mut().insert(REFERER, page);
        }
        Ok(())
    }

    /// For plain nginx and the bare proxy, which add the first installation's token to every request.
    pub fn expect_first_token(&mut self) -> Result {
        let site: http::HeaderValue = self.sim.bulk_id(0).parse()?;
        for request in &mut self.requests {
            request.headers_mut().insert(SITE, site.clone());
        }
        Ok(())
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
            Kind::Webhook | Kind::App | Kind::AppDirect => (StatusCode::OK, length),
            _ => {
                let canned = Canned::at(request.uri().path());
                (canned.status, canned.body.len())
            }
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
    let request = Request::builder().header(HOST, "app").header(SITE, site);
    let mut body = Bytes::new();
    let request = match kind {
        Kind::Instance => request.uri(signed("/api")),
        Kind::Direct => {
            request.uri(signed("/api")).header(AUTHORIZATION, sim.frontend_token(site, Subject::App))
        }
        Kind::Browser => BROWSER.into_iter().fold(
            request
                .uri("/api/orders?page=2")
                .header(REFERER, format!("{PUBLIC_URL}{}&locale=en", signed("/dashboard"))),
            |request, (name, value)| request.header(name, value),
        ),
        Kind::Large => request.uri(signed("/large")),
        Kind::App => request.uri(signed("/")),
        Kind::AppDirect => request
            .uri("/")
            .header("x-wix-instance-id", site)
            .header(AUTHORIZATION, sim.frontend_token(site, Subject::App)),
        Kind::Mixed => {
            let (method, target, length) = MIXED[n as usize % MIXED.len()];
            body = Bytes::from_static(&LARGE[..length]);
            let instance = sim.signed_instance(site, Role::Admin);
            let request =
                request.method(method).uri(target).header(AUTHORIZATION, format!("Bearer {instance}"));
            request.header("user-agent", "axios/1.7").header("if-none-match", "W/\"7d0-a1b2c3d4e5f6\"")
        }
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
