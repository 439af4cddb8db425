//! Waiting for the app to listen.

use std::time::Duration;

use super::exposure;
use crate::config::Target;
use crate::proxy::Startup;

/// After this long, an app that does not listen is more likely on the wrong port than slow.
const SLOW_START: Duration = Duration::from_secs(20);

/// Ends the hold on requests once the app listens, and warns if it is slow to or listens too widely.
pub(crate) async fn watch_startup(startup: Startup, port: u16) {
    let mut finished = std::pin::pin!(startup.finished());
    if tokio::time::timeout(SLOW_START, &mut finished).await.is_err() {
        tracing::warn!(
            port,
            "the app takes no connections yet; it must use the port in PORT, or the one in `backend.url`"
        );
        finished.await;
    }
    if exposure::listens_on_every_interface(port) {
        tracing::warn!(
            port,
            "the app listens on every interface, so whoever can reach its port bypasses the gateway and can forge \
             its headers; make the app listen on 127.0.0.1"
        );
    }
    tracing::info!("the app is ready");
}

pub(crate) fn loopback_port(backend: &Target) -> Option<u16> {
    match backend {
        Target::Tcp { authority, .. } if ["127.0.0.1", "localhost", "[::1]"].contains(&authority.host()) => {
            authority.port_u16()
        }
        _ => None,
    }
}
