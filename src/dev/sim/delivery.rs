//! The requests that the simulator sends to the app: webhooks, plugin calls, and the browser's side of an
//! install. They go only to loopback addresses.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use serde::Serialize;
use serde_json::Value;
use url::{Host, Url};

use super::refusal::{Refusal, web_url};
use super::settings::Flow;
use super::state::Sim;
use super::time::millis;

/// Far longer than Wix waits, so that a developer can stop in a debugger and still see the answer.
const TIMEOUT: Duration = Duration::from_secs(120);
/// The most of an answer's body that is read.
const LONGEST_BODY: usize = 1 << 20;

/// What the app, or the gateway for it, answered.
#[derive(Serialize)]
pub(super) struct Answer {
    pub status: u16,
    pub body: String,
    pub elapsed_ms: u64,
    #[serde(skip)]
    location: Option<String>,
}

impl Sim {
    pub(super) async fn deliver_plugin_call(&self, path: &str, jwt: &str) -> Result<Answer, Refusal> {
        post_jwt(self.app_url_of(path)?, jwt).await
    }

    /// A payment plugin gets plain JSON, and the JWT in a header.
    pub(super) async fn deliver_payment_call(&self, path: &str, body: &Value) -> Result<Answer, Refusal> {
        let digest = self.payment_digest(body.to_string().as_bytes());
        send(client()?.post(on_loopback(self.app_url_of(path)?)?).header("digest", digest).json(body)).await
    }

    /// Does what a site's owner and Wix would do to install the app, through the gateway's own paths.
    /// Returns the URL at which the owner's browser would end up. Sends no webhook.
    pub(super) async fn run_install(&self, id: &str) -> Result<String, Refusal> {
        let start = match self.app() {
            app if app.flow == Flow::OAuth => app.app_url,
            _ => self.market_install_url(id)?,
        };
        let installer = redirect_from(&start).await?;
        let end = redirect_from(&self.consent(&installer, id)?).await;
        if end.is_err() && self.0.state.lock().traffic.outage {
            return Err(
                "The gateway could not finish the install, because Wix is down. End the outage first.".into(),
            );
        }
        end
    }
}

pub(super) async fn post_jwt(url: Url, jwt: &str) -> Result<Answer, Refusal> {
    send(client()?.post(on_loopback(url)?).header("content-type", "text/plain").body(jwt.to_owned())).await
}

async fn redirect_from(url: &str) -> Result<String, Refusal> {
    let url = on_loopback(web_url(url, "the app's install URL")?)?;
    let path = url.path().to_owned();
    let Answer { status, body, location, .. } = send(client()?.get(url)).await?;
    location.ok_or_else(|| {
        let refusal: Value = serde_json::from_str(&body).unwrap_or_default();
        let cause = refusal["message"].as_str().unwrap_or(body.trim());
        Refusal(format!("The install stopped at {path}, which answered {status}. {cause}"))
    })
}

async fn send(request: reqwest::RequestBuilder) -> Result<Answer, Refusal> {
    let started = Instant::now();
    let mut reply = request.send().await.map_err(failure)?;
    let location = reply.headers().get("location").and_then(|url| Some(url.to_str().ok()?.to_owned()));
    let mut body = Vec::new();
    while body.len() < LONGEST_BODY
        && let Some(chunk) = reply.chunk().await.map_err(failure)?
    {
        body.extend_from_slice(&chunk);
    }
    body.truncate(LONGEST_BODY);
    let body = String::from_utf8_lossy(&body).into_owned();
    Ok(Answer { status: reply.status().as_u16(), body, elapsed_ms: millis(started.elapsed()), location })
}

fn client() -> Result<reqwest::Client, Refusal> {
    reqwest::Client::builder()
        .no_proxy()
        .tls_certs_only([])
        .resolve("localhost", (Ipv4Addr::LOCALHOST, 0).into())
        .redirect(reqwest::redirect::Policy::none())
        .timeout(TIMEOUT)
        .build()
        .map_err(failure)
}

fn on_loopback(url: Url) -> Result<Url, Refusal> {
    let loopback = url.host().is_some_and(|host| match host {
        Host::Domain(name) => name == "localhost",
        Host::Ipv4(ip) => ip.is_loopback(),
        Host::Ipv6(ip) => ip.is_loopback(),
    });
    if loopback { Ok(url) } else { Err("the simulator sends requests only to loopback addresses".into()) }
}

fn failure(error: reqwest::Error) -> Refusal {
    match error.is_timeout() {
        true => Refusal(format!("no answer within {} s", TIMEOUT.as_secs())),
        false => Refusal(error.without_url().to_string()),
    }
}
