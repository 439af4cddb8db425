//! The conversation with the certificate authority.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{HeaderMap, RETRY_AFTER};
use http::{Request, Response};
use http_body_util::BodyExt;
use instant_acme::{
    Account, AuthorizationStatus, BodyWrapper, BytesResponse, ChallengeType, HttpClient, Identifier,
    NewAccount, NewOrder, Order, OrderStatus, RetryPolicy,
};
use parking_lot::Mutex;

use super::challenge::Challenge;
use crate::config::Acme;
use crate::telemetry::cause;
use crate::types::clock::{Clock, DAY, MINUTE, Time};

/// The most that one order may take. After it, another replica may order.
pub(super) const ORDER_TIMEOUT: Duration = MINUTE.saturating_mul(5);
/// The most of a `Retry-After` that is obeyed, so that a wrong one cannot outlast the certificate.
pub(super) const LONGEST_WAIT: Duration = DAY;
/// How the authority is asked whether an order is ready. The default policy gives up after 16 seconds.
const POLLING: RetryPolicy = RetryPolicy::new().backoff(1.25).timeout(ORDER_TIMEOUT);
const CALL_TIMEOUT: Duration = Duration::from_secs(20);

pub(super) type Error = Box<dyn std::error::Error>;

/// The `Retry-After` of the authority's latest reply, or zero. `instant_acme` leaves it out of its errors.
pub(super) type AskedWait = Arc<Mutex<Duration>>;

/// Opens the `saved` account, or registers a new one. A new one comes with the credentials to save.
pub(super) async fn account(
    settings: &Acme,
    asked_wait: AskedWait,
    saved: Option<serde_json::Value>,
) -> Result<(Account, Option<serde_json::Value>), Error> {
    let builder = Account::builder_with_http(Box::new(Client::new(settings, asked_wait)?));
    if let Some(credentials) = saved.and_then(|saved| serde_json::from_value(saved).ok()) {
        return Ok((builder.from_credentials(credentials).await?, None));
    }
    let contact = settings.email.as_ref().map(|email| format!("mailto:{email}"));
    let contact = contact.as_deref();
    let new = NewAccount {
        contact: contact.as_slice(),
        terms_of_service_agreed: true,
        only_return_existing: false,
    };
    let (account, credentials) = builder.create(&new, settings.directory.clone(), None).await?;
    Ok((account, Some(serde_json::to_value(credentials)?)))
}

/// Whether the authority no longer accepts the account, so that the next attempt needs a new one.
pub(super) fn is_account_gone(error: &Error) -> bool {
    let Some(instant_acme::Error::Api(problem)) = error.downcast_ref() else { return false };
    problem.r#type.as_ref().is_some_and(|kind| kind.ends_with(":accountDoesNotExist"))
}

/// Orders a certificate, and returns its chain and its key as PEM. `publish` must return only once
/// the challenge can be answered.
pub(super) async fn certificate(
    account: &Account,
    host: &str,
    kind: ChallengeType,
    publish: impl AsyncFn(Challenge) -> Result<(), Error>,
) -> Result<(String, String), Error> {
    let mut order = account.new_order(&NewOrder::new(&[Identifier::Dns(host.to_owned())])).await?;
    let mut authorizations = order.authorizations();
    while let Some(authorization) = authorizations.next().await {
        let mut authorization = authorization?;
        if authorization.status == AuthorizationStatus::Pending {
            let mut challenge =
                authorization.challenge(kind.clone()).ok_or("the authority offers no usable challenge")?;
            let key_authorization = challenge.key_authorization().as_str().to_owned();
            publish(Challenge { token: challenge.token.clone(), key_authorization }).await?;
            challenge.set_ready().await?;
        }
    }
    if order.poll_ready(&POLLING).await? != OrderStatus::Ready {
        return Err(why_refused(&mut order).await.into());
    }
    // `Order::finalize` would choose P-384, whose signature takes most of a handshake's time.
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?;
    let mut parameters = rcgen::CertificateParams::new([host.to_owned()])?;
    parameters.distinguished_name = rcgen::DistinguishedName::new();
    order.finalize_csr(parameters.serialize_request(&key)?.der()).await?;
    Ok((order.poll_certificate(&POLLING).await?, key.serialize_pem()))
}

/// The reason is in the challenge that failed, such as a name that does not point here.
async fn why_refused(order: &mut Order) -> String {
    let mut authorizations = order.authorizations();
    while let Some(Ok(mut authorization)) = authorizations.next().await {
        let challenges = authorization.refresh().await.map_or(&[][..], |state| &state.challenges);
        if let Some(problem) = challenges.iter().find_map(|challenge| challenge.error.as_ref()) {
            return problem.to_string();
        }
    }
    "the authority refused the order".into()
}

/// Gives `instant_acme` a client that obeys `ca_file` and the forward proxy.
struct Client {
    http: reqwest::Client,
    asked_wait: AskedWait,
}

impl Client {
    fn new(settings: &Acme, asked_wait: AskedWait) -> Result<Self, Error> {
        let mut builder = reqwest::Client::builder()
            .tls_backend_preconfigured(settings.roots.client_config()?)
            .user_agent(concat!("wixgate/", env!("CARGO_PKG_VERSION")))
            .redirect(reqwest::redirect::Policy::none())
            .timeout(CALL_TIMEOUT)
            .no_proxy();
        if let Some(proxy) = &settings.proxy {
            builder = builder.proxy(proxy.for_reqwest()?);
        }
        Ok(Self { http: builder.build()?, asked_wait })
    }
}

impl HttpClient for Client {
    fn request(
        &self,
        request: Request<BodyWrapper<Bytes>>,
    ) -> Pin<Box<dyn Future<Output = Result<BytesResponse, instant_acme::Error>> + Send>> {
        let client = self.http.clone();
        let asked_wait = self.asked_wait.clone();
        Box::pin(async move {
            let (parts, body) = request.into_parts();
            let Ok(body) = body.collect().await;
            let send =
                async { client.execute(Request::from_parts(parts, body.to_bytes()).try_into()?).await };
            match send.await {
                Ok(mut response) => {
                    let wait = retry_after(response.headers(), Clock::default().now());
                    *asked_wait.lock() = wait.unwrap_or_default();
                    if let Some(wait) = wait {
                        // `instant_acme` reads the header too, and panics on a huge number.
                        response.headers_mut().insert(RETRY_AFTER, wait.as_secs().into());
                    }
                    Ok(Response::from(response).into())
                }
                Err(error) => {
                    let problem = format!("the authority cannot be reached: {}", cause::root(&error));
                    Err(instant_acme::Error::Other(problem.into()))
                }
            }
        })
    }
}

/// The header holds a number of seconds or a date.
fn retry_after(headers: &HeaderMap, now: Time) -> Option<Duration> {
    let text = headers.get(RETRY_AFTER)?.to_str().ok()?.trim();
    let until_date = || {
        let date = jiff::fmt::rfc2822::parse(text).ok()?.timestamp();
        Some(now.until(Time::from_secs(date.as_second().try_into().ok()?)))
    };
    Some(text.parse().ok().map(Duration::from_secs).or_else(until_date)?.min(LONGEST_WAIT))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date_and_at_most_a_day() {
        let now = Time::parse("2026-03-02T10:00:00Z").unwrap();
        for (text, seconds) in [
            ("90", Some(90)),
            ("Mon, 02 Mar 2026 12:00:00 GMT", Some(7200)),
            ("Mon, 02 Mar 2026 09:00:00 GMT", Some(0)),
            ("18446744073709551615", Some(86_400)),
            ("soon", None),
        ] {
            let headers = HeaderMap::from_iter([(RETRY_AFTER, text.parse().unwrap())]);
            assert_eq!(retry_after(&headers, now), seconds.map(Duration::from_secs), "{text}");
        }
    }
}
