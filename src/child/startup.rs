//! Waiting for the app to listen, and finding out where it does.
//!
//! Requests follow the app to any address with the right port. They never follow it to another port,
//! which might be a debugger's.

use std::future::pending;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use rustix::process::Pid;
use tokio::time::sleep;

use super::{listeners, port};
use crate::config::Target;
use crate::proxy::Startup;

/// The pause between two attempts to connect to the app.
const CONNECT_INTERVAL: Duration = Duration::from_millis(25);
/// The pause between two listings of the app's sockets, which cost far more.
const LIST_INTERVAL: Duration = Duration::from_secs(1);
/// An app is on the wrong port if this many listings in a row say so. It may open its own after another.
const LISTINGS_TO_BE_SURE: u32 = 3;
/// After this long, an app that does not listen is more likely on the wrong port than slow.
const SLOW_START: Duration = Duration::from_secs(20);

/// The loopback addresses with the backend's port on which nothing listens. Ask just before the app
/// starts: whatever listens on one later is then the app.
pub(super) async fn other_addresses(startup: &Startup, backend: &Target) -> Vec<SocketAddr> {
    let Some(port) = port::on_loopback(backend) else { return Vec::new() };
    let mut free = Vec::new();
    for address in [(Ipv4Addr::LOCALHOST, port).into(), (Ipv6Addr::LOCALHOST, port).into()] {
        if !startup.takes_connections(Some(address)).await {
            free.push(address);
        }
    }
    free
}

/// Ends the hold on requests once the app listens. Warns if it is slow to, or listens in the wrong place.
pub(super) async fn watch(startup: Rc<Startup>, backend: Target, others: Vec<SocketAddr>, app: Pid) {
    let warn_if_slow = async {
        sleep(SLOW_START).await;
        tracing::warn!(
            %backend,
            "the app takes no connections yet; it must use the port in PORT, or the one in `backend.url`"
        );
        pending().await
    };
    let address = tokio::select! {
        address = connect_until_taken(&startup, &others) => address,
        address = search(&startup, &backend, app) => Some(address),
        never = warn_if_slow => never,
    };
    startup.note_listening(address);
    if let Some(port) = port::on_loopback(&backend) {
        warn_if_exposed(port, address).await;
    }
    tracing::info!(address = address.map(tracing::field::display), "the app is ready");
}

/// Returns `None` if the app listens at the backend's own address, or else the one of `others` that it took.
async fn connect_until_taken(startup: &Startup, others: &[SocketAddr]) -> Option<SocketAddr> {
    loop {
        for address in std::iter::once(None).chain(others.iter().copied().map(Some)) {
            if startup.takes_connections(address).await {
                return address;
            }
        }
        sleep(CONNECT_INTERVAL).await;
    }
}

/// Looks through the app's sockets for one with the backend's port, such as one on the host's own address.
async fn search(startup: &Startup, backend: &Target, app: Pid) -> SocketAddr {
    let port = port::on_loopback(backend);
    if port.is_none() && matches!(backend, Target::Tcp { .. }) {
        return pending().await;
    }
    let mut previous = Vec::new();
    let mut times_seen = 0_u32;
    loop {
        sleep(LIST_INTERVAL).await;
        let addresses: Vec<_> = listeners::of_app(app).await.into_iter().map(connectable).collect();
        if let Some(address) = addresses.iter().find(|address| Some(address.port()) == port) {
            return *address;
        }
        times_seen = if addresses == previous { times_seen.saturating_add(1) } else { 1 };
        if let (LISTINGS_TO_BE_SURE, Some(first)) = (times_seen, addresses.first()) {
            let all = addresses.iter().map(SocketAddr::to_string).collect::<Vec<_>>().join(" and ");
            tracing::warn!(
                "the app listens on {all}, but requests go to {backend}. Pass it the port in PORT, as in \
                 `-- sh -c 'exec app --port $PORT'`, or set `backend.url` to http://{first}"
            );
            startup.note_wrong_port();
        }
        previous = addresses;
    }
}

async fn warn_if_exposed(port: u16, address: Option<SocketAddr>) {
    let all = listeners::list(|_| false).await;
    let place = match address.filter(|address| !address.ip().is_loopback()) {
        Some(address) => address.ip().to_string(),
        None if all
            .iter()
            .any(|found| found.address.port() == port && found.address.ip().is_unspecified()) =>
        {
            "every interface".into()
        }
        None => return,
    };
    tracing::warn!(
        port,
        "the app listens on {place}, so whoever can reach its port bypasses the gateway and can forge its \
         headers; make the app listen on 127.0.0.1"
    );
}

/// A listener on every interface is reached through loopback.
pub(super) fn connectable(address: SocketAddr) -> SocketAddr {
    match address.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => (Ipv4Addr::LOCALHOST, address.port()).into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => (Ipv6Addr::LOCALHOST, address.port()).into(),
        _ => address,
    }
}
