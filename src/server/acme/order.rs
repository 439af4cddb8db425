//! The conversation with the certificate authority.

use std::pin::Pin;
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::BodyExt;
use instant_acme::{
    Account, AuthorizationStatus, BodyWrapper, BytesResponse, ChallengeType, HttpClient, Identifier,
    NewAccount, NewOrder, Order, OrderStatus, RetryPolicy,
};

use super::challenge::Challenge;
use crate::config::Acme;
use crate::telemetry::cause;

const CALL_TIMEOUT: Duration = Duration::from_secs(20);

pub(super) type Error = Box<dyn std::error::Error>;

/// Opens the `saved` account, or registers a new one. A new one comes with the credentials to save.
pub(super) async fn account(
    settings: &Acme,
    saved: Option<serde_json::Value>,
) -> Result<(Account, Option<serde_json::Value>), Error> {
    let builder = Account::builder_with_http(Box::new(Client::new(settings)?));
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
    if order.poll_ready(&RetryPolicy::default()).await? != OrderStatus::Ready {
        return Err(why_refused(&mut order).await.into());
    }
    // `Order::finalize` would choose P-384, whose signature takes most of a handshake's time.
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?;
    let mut parameters = rcgen::CertificateParams::new([host.to_owned()])?;
    parameters.distinguished_name = rcgen::DistinguishedName::new();
    order.finalize_csr(parameters.serialize_request(&key)?.der()).await?;
    Ok((order.poll_certificate(&RetryPolicy::default()).await?, key.serialize_pem()))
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
struct Client(reqwest::Client);

impl Client {
    fn new(settings: &Acme) -> Result<Self, Error> {
        let mut builder = reqwest::Client::builder()
            .tls_backend_preconfigured(settings.roots.client_config()?)
            .user_agent(concat!("wixgate/", env!("CARGO_PKG_VERSION")))
            .redirect(reqwest::redirect::Policy::none())
            .timeout(CALL_TIMEOUT)
            .no_proxy();
        if let Some(proxy) = &settings.proxy {
            builder = builder.proxy(proxy.for_reqwest()?);
        }
        Ok(Self(builder.build()?))
    }
}

impl HttpClient for Client {
    fn request(
        &self,
        request: Request<BodyWrapper<Bytes>>,
    ) -> Pin<Box<dyn Future<Output = Result<BytesResponse, instant_acme::Error>> + Send>> {
        let client = self.0.clone();
        Box::pin(async move {
            let (parts, body) = request.into_parts();
            let Ok(body) = body.collect().await;
            let send =
                async { client.execute(Request::from_parts(parts, body.to_bytes()).try_into()?).await };
            match send.await {
                Ok(response) => Ok(Response::from(response).into()),
                Err(error) => {
                    let problem = format!("the authority cannot be reached: {}", cause::root(&error));
                    Err(instant_acme::Error::Other(problem.into()))
                }
            }
        })
    }
}
