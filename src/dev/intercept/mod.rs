//! Sending an app's calls to Wix's real address to the simulator, with no change to the app.
//!
//! `proxy` is an HTTPS proxy that answers for Wix's hosts with a certificate from `certificates`, and
//! tunnels to every other host. `environment` has the variables that make an app use and trust it.
//! Node.js ignores the proxy variables, so `preload.cjs` does the same inside each Node.js process.

mod certificates;
mod environment;
mod proxy;

use std::fs::DirBuilder;
use std::io;
use std::net::Ipv4Addr;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use tokio::net::TcpListener;

use self::certificates::Certificates;
use self::environment::Environment;
use self::proxy::Proxy;
use super::sim::Sim;

/// Wix's SDK sends some reads to `edge`, and older apps call the last two.
const WIX_HOSTS: [&str; 4] = ["www.wixapis.com", "edge.wixapis.com", "www.wix.com", "dev.wix.com"];

/// Starts the proxy on the current tokio runtime, and returns the variables to add to the app's environment.
///
/// It listens on `port`, or on any free port if that is taken. Its files go in `folder`.
pub async fn intercept(sim: &Sim, folder: &Path, port: u16) -> io::Result<Vec<(String, String)>> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    let folder = folder.canonicalize()?;
    let listener = match TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await {
        Ok(listener) => listener,
        Err(_) => TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?,
    };
    let certificates = Certificates::load_or_make(&folder)?;
    let environment = Environment::read(&folder, listener.local_addr()?);
    let variables = environment.for_app(&certificates.authority)?;
    let proxy = Proxy {
        tls: certificates.acceptor()?,
        simulator_port: sim.port(),
        own_proxy: environment.own_proxy(),
    };
    tokio::spawn(proxy.serve(listener));
    Ok(variables)
}
