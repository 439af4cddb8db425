//! A simulated Wix for `wixgate dev`, the demo, the tests and the benchmarks.
//!
//! One listener plays both `www.wix.com` (the pages) and `www.wixapis.com` (the API). It is strict
//! wherever Wix documents a behaviour, and [`Quirks`] chooses between the forms where Wix does not.
//! It uses nothing from the rest of the crate, so that a mistake in the client cannot hide behind the
//! same mistake here. A site is named by its instance id throughout.
//!
//! `state` defines [`Sim`]. Each of `signing`, `installs`, `plans`, `tokens`, `credentials`, `consent`,
//! `delivery`, `webhooks` and `traffic` adds methods to it, and uses only those before it.
//! `server` puts them all on HTTP.

mod activity;
mod consent;
mod credentials;
mod delivery;
mod faults;
mod ids;
mod installs;
mod keys;
mod mocks;
mod plans;
mod refusal;
mod server;
mod settings;
mod signing;
mod site;
mod state;
#[cfg(test)]
mod tests;
mod time;
mod tokens;
mod traffic;
mod webhooks;

use std::io;

use tokio::net::TcpListener;

pub use self::activity::{Entry, QueueEntry};
pub use self::credentials::Role;
pub use self::faults::{Endpoint, Fault, Gate};
pub use self::keys::Keys;
pub use self::mocks::Mocks;
pub use self::plans::{PlanChange, PlanEvent};
pub use self::refusal::Refusal;
pub use self::settings::{AppUrls, Flow, Options, Quirks, RoutePaths};
pub use self::state::Sim;
pub use self::tokens::{Subject, TokenFacts};
pub use self::traffic::Trigger;

/// For the top of each of the app's pages. It sends to the simulator what the page means for Wix.
pub const PAGE_SCRIPT: &str = include_str!("server/assets/in-app.js");

impl Sim {
    /// Binds the listener and serves on the current tokio runtime.
    pub async fn start(options: Options) -> io::Result<Self> {
        let listener = TcpListener::bind(options.bind).await?;
        let sim = Self::new(options, listener.local_addr()?)?;
        tokio::spawn(server::serve(sim.clone(), listener));
        Ok(sim)
    }
}
