//! The calls that `wixgate check --online` makes. Each returns what it saw, in words.

use http::{HeaderValue, Request, header};

use super::output::cell;
use super::store_client::{IfAbsent, StoreClient};
use super::{Failure, Outcome};
use crate::access::Decision;
use crate::api::admin::Command;
use crate::config::Config;
use crate::proxy::{Upload, Upstream};

pub(crate) fn names_backend(config: &Config) -> bool {
    config.notes.origins.contains_key("backend.url")
}

/// Any status passes, because only the app knows what its root should say.
pub(crate) async fn try_backend(config: &Config) -> Outcome<String> {
    if !names_backend(config) {
        return Ok("not tried, because `backend.url` is not set".into());
    }
    let target = &config.backend.target;
    let mut request = Request::new(Upload::default());
    request.headers_mut().extend(
        HeaderValue::from_str(config.server.public_url.authority.as_str())
            .ok()
            .map(|host| (header::HOST, host)),
    );
    Decision::default().add_headers(config, request.headers_mut());
    let backend = Upstream::new(&config.backend, &config.limits).map_err(Failure::of)?;
    let response =
        backend.send(&mut request).await.map_err(|error| Failure::Failed(format!("{target}: {error}")))?;
    Ok(format!("{target} answered GET / with {}", response.status().as_u16()))
}

/// Asks Wix for a stored installation's token, which shows whether the app's id and secret are right.
pub(crate) async fn try_wix(config: Config) -> Outcome<String> {
    let secret = config.app.secret.fingerprint();
    let work = async |client: &mut StoreClient| {
        let page = client.ask(Command::List { after: None, limit: 1000 }).await?;
        let active =
            page["installs"].as_array().into_iter().flatten().filter(|install| install["status"] == "active");
        let mut last = Ok("not tried, because the store has no active installation".to_owned());
        // An imported installation may have been removed unnoticed, so one refusal proves little.
        for id in active.filter_map(|install| cell(&install["instance_id"]).parse().ok()).take(3) {
            last = match client.ask(Command::Renew(id, secret)).await {
                Ok(_) => return Ok(format!("gave a token for {id}")),
                Err(Failure::Failed(problem)) => Err(Failure::Failed(format!("{id}: {problem}"))),
                Err(other) => Err(other),
            };
        }
        last
    };
    StoreClient::with(config, IfAbsent::Pretend, work).await
}
