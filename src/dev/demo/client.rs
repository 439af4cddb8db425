//! The HTTP client of the walk-through and of the sample backend.

use std::io;
use std::net::Ipv4Addr;
use std::time::Duration;

use crate::config::trust::Roots;

pub(super) const TIMEOUT: Duration = Duration::from_secs(15);

/// It follows no redirect, and takes `localhost` for 127.0.0.1.
pub(super) fn loopback_client() -> io::Result<reqwest::Client> {
    let builder = reqwest::Client::builder()
        .tls_backend_preconfigured(Roots::none().client_config().map_err(io::Error::other)?);
    let builder = builder.no_proxy().resolve("localhost", (Ipv4Addr::LOCALHOST, 0).into());
    builder.redirect(reqwest::redirect::Policy::none()).timeout(TIMEOUT).build().map_err(io::Error::other)
}
