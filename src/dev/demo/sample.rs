//! The demo's backend. Like any app behind the gateway it has no OAuth code: it passes the
//! `Authorization` header that it is given on to Wix.

use std::cell::RefCell;
use std::convert::Infallible;
use std::io;
use std::net::Ipv4Addr;
use std::rc::Rc;

use bytes::Bytes;
use http::{Request, Response, StatusCode, header, request};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};
use tokio::net::TcpListener;

use super::client::loopback_client;
use crate::web::names;

pub(super) const ROUTES: &str = r#"
[[route]]
path = "/dashboard"
access = "admin"

[[route]]
path = "/signup"
access = "admin"

[[route]]
path = "/api"
access = "admin"

[[route]]
path = "/reports"
access = "admin"
plans = ["pro"]

[[route]]
path = "/plugins"
access = "plugin"
"#;

#[derive(Clone)]
pub(super) struct Sample {
    pub url: String,
    /// The head of the last request.
    pub received: Rc<RefCell<Option<request::Parts>>>,
    wix: String,
    http: reqwest::Client,
}

impl Sample {
    pub(super) async fn start(wix: &str) -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let url = format!("http://{}", listener.local_addr()?);
        let sample = Self { url, received: Rc::default(), wix: wix.into(), http: loopback_client()? };
        let served = sample.clone();
        tokio::task::spawn_local(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let sample = served.clone();
                let service = hyper::service::service_fn(move |request| sample.clone().answer(request));
                tokio::task::spawn_local(
                    hyper::server::conn::http1::Builder::new()
                        .serve_connection(TokioIo::new(stream), service),
                );
            }
        });
        Ok(sample)
    }

    async fn answer(self, request: Request<Incoming>) -> Result<Response<Full<Bytes>>, Infallible> {
        let (head, body) = request.into_parts();
        let _ = body.collect().await;
        self.received.replace(Some(head.clone()));
        let page = |main: &str| {
            (
                StatusCode::OK,
                "text/html; charset=utf-8",
                include_str!("sample.html").replace("<!-- main -->", main),
            )
        };
        let (status, kind, body) = match head.uri.path() {
            "/dashboard" => page(include_str!("dashboard.html")),
            "/signup" => page(include_str!("signup.html")),
            "/api/site" => {
                let (status, site) = self.site(&head).await;
                (status, "application/json", format!("{site:#}\n"))
            }
            "/reports" => {
                let plan =
                    head.headers.get(&names::PLAN).and_then(|plan| plan.to_str().ok()).unwrap_or_default();
                (StatusCode::OK, "text/plain", format!("The backend got X-Wixgate-Plan: {plan}\n"))
            }
            "/webhooks" => (StatusCode::OK, "text/plain", String::new()),
            "/plugins" => (StatusCode::OK, "application/json", json!({"shippingRates": []}).to_string()),
            _ => (
                StatusCode::NOT_FOUND,
                "text/plain",
                "Open the sample app from the simulated Wix's dashboard.\n".into(),
            ),
        };
        let mut response = Response::new(Full::from(body));
        *response.status_mut() = status;
        response.headers_mut().insert(header::CONTENT_TYPE, http::HeaderValue::from_static(kind));
        Ok(response)
    }

    async fn site(&self, head: &request::Parts) -> (StatusCode, Value) {
        let text =
            |name: &str| head.headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
        let call = self
            .http
            .get(format!("{}/apps/v1/instance", self.wix))
            .header(header::AUTHORIZATION, text("authorization"));
        match async { call.send().await?.error_for_status()?.json::<Value>().await }.await {
            Ok(from_wix) => {
                let site = &from_wix["site"]["siteDisplayName"];
                (
                    StatusCode::OK,
                    json!({"instance_id": text("x-wix-instance-id"), "role": text("x-wixgate-role"), "site_name_from_wix": site}),
                )
            }
            Err(error) => (StatusCode::BAD_GATEWAY, json!({"error": error.without_url().to_string()})),
        }
    }
}
