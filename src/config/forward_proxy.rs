//! The forward proxy, if any, that the gateway's own outgoing calls pass through.

use http::HeaderValue;
use hyper_util::client::proxy::matcher::Matcher;

use super::BaseUrl;
use super::source::Source;
use super::values::{self, Parsed};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ForwardProxy {
    /// Without the user name and password.
    pub url: BaseUrl,
    /// The value for `Proxy-Authorization`. It is marked as sensitive, so it does not print.
    pub authorization: Option<HeaderValue>,
}

impl ForwardProxy {
    /// Takes `[http://|https://][user:password@]host[:port]`, as curl does.
    pub(super) fn parse(value: &str) -> Parsed<Self> {
        let fix = "must be the URL of an HTTP proxy, such as \"http://proxy.internal:3128\"";
        let any_server = http::Uri::from_static("https://server.invalid");
        let found = Matcher::builder().all(value.trim()).build().intercept(&any_server).ok_or(fix)?;
        let url = values::base_url(&found.uri().to_string()).map_err(|_| fix)?;
        Ok(Self { url, authorization: found.basic_auth().cloned() })
    }

    /// The proxy that `HTTPS_PROXY` and `NO_PROXY` choose for `server`, with the name of the variable.
    /// A loopback server is always reached directly.
    pub(super) fn from_environment(
        server: &BaseUrl,
        source: &Source,
    ) -> Option<(&'static str, Parsed<Self>)> {
        let first_set = |names: [&'static str; 2]| {
            names.into_iter().find_map(|name| Some((name, source.variable(name)?)))
        };
        let (name, proxy) = first_set(["HTTPS_PROXY", "https_proxy"]).filter(|_| !server.loopback)?;
        let exceptions = first_set(["NO_PROXY", "no_proxy"]).map(|(_, list)| list).unwrap_or_default();
        let matcher = Matcher::builder().all("http://proxy.invalid").no(exceptions).build();
        matcher.intercept(&server.origin.parse().ok()?).map(|_| (name, Self::parse(proxy)))
    }

    pub(crate) fn for_reqwest(&self) -> reqwest::Result<reqwest::Proxy> {
        let proxy = reqwest::Proxy::all(&self.url.origin)?;
        Ok(match &self.authorization {
            Some(credentials) => proxy.custom_http_auth(credentials.clone()),
            None => proxy,
        })
    }
}
