//! The app as the gateway's child, from before the server starts until both have stopped.

use std::ffi::OsString;
use std::io;
use std::rc::Rc;

use super::launcher::Launcher;
use super::port::{self, Port};
use super::process::Child;
use super::signals::{PassedOn, Signals};
use super::{listeners, startup};
use crate::command::{Failure, Outcome};
use crate::config::{Config, StoreKey, Target};
use crate::proxy::Startup;
use crate::server::{Predecessor, Server};

/// An app that has yet to start. Call [`Self::take_address`], and then [`Self::serve`].
pub(crate) struct App {
    command: Vec<OsString>,
    launcher: Launcher,
    store_keys: Vec<StoreKey>,
    backend: Target,
    port: Port,
    startup: Rc<Startup>,
}

impl App {
    /// Call this before the server starts, so that no request goes to the backend until this app listens.
    /// The app gets `free_port`, unless `backend.url` names another on loopback.
    pub(crate) fn new(command: &[OsString], config: &Config, free_port: Port) -> Outcome<Self> {
        Ok(Self {
            command: command.to_vec(),
            launcher: Launcher::new(config.log.json),
            store_keys: config.store.keys.clone(),
            backend: config.backend.target.clone(),
            port: free_port,
            startup: Rc::new(Startup::begin(&config.backend).map_err(Failure::of)?),
        })
    }

    /// Makes sure that nothing listens where the app is to. Requests would go to that process, which is
    /// most likely an older copy of the app.
    pub(crate) async fn take_address(&mut self, mut predecessor: Predecessor) -> Outcome {
        let named = port::on_loopback(&self.backend);
        let address = match (named, &self.backend) {
            (Some(number), _) if number != self.port.number() => format!("the app's port {number}"),
            (_, Target::Unix(path)) => format!("the app's socket {}", path.display()),
            _ => return Ok(()),
        };
        let take = async || match self.startup.takes_connections(None).await {
            true => Err(io::ErrorKind::AddrInUse.into()),
            false => named.map(Port::reserve).transpose(),
        };
        match predecessor.wait_for(&address, take).await {
            Ok(Some(port)) => self.port = port,
            Ok(None) => {}
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
                self.startup.note_exit();
                let owner = match named {
                    Some(number) => listeners::owner_of(number).await,
                    None => None,
                };
                let owner = owner.map_or("another process".into(), |owner| owner.to_string());
                return Err(Failure::Failed(format!(
                    "{address} is in use by {owner}, so the app cannot start; is it running already?"
                )));
            }
            Err(error) => {
                tracing::warn!("requests go to {address}, but the app cannot be given that in PORT: {error}")
            }
        }
        Ok(())
    }

    /// Starts the app with `PORT` and `variables`, and serves until a signal or the app's exit ends that.
    pub(crate) async fn serve(
        self,
        signals: Signals,
        server: Server,
        variables: &[(String, String)],
    ) -> Outcome {
        let port = self.port.number();
        let gateways_port = server.address().port();
        let names_gateways_port = self.command.iter().any(|word| has_number(word, gateways_port));
        let warn_of_gateways_port = || {
            if names_gateways_port {
                tracing::warn!(
                    "the app's command names port {gateways_port}, which is the gateway's own. If that was $PORT, \
                     a shell filled it in before the app had its port; write `-- sh -c 'exec app $PORT'`, \
                     with single quotes"
                );
            }
        };
        warn_of_gateways_port();

        let passed_on = PassedOn::new()?;
        let other_addresses = startup::other_addresses(&self.startup, &self.backend).await;
        let command = self.launcher.command(&self.command);
        let child = match Child::start(command, self.port, variables, &self.store_keys).await {
            Ok(child) => child,
            Err(error) => {
                self.startup.note_exit();
                server.skip_shutdown_delay();
                let _ = server.stop().await;
                return Err(Failure::Failed(format!("cannot start a process for the app: {error}")));
            }
        };
        tracing::info!(pid = child.id().as_raw_pid(), port, "started the app");
        let watch = startup::watch(self.startup.clone(), self.backend, other_addresses, child.id());
        tokio::task::spawn_local(watch);

        let at_exit = || {
            // The first warning is by now above whatever the app printed as it failed.
            if !self.startup.has_listened() {
                warn_of_gateways_port();
            }
            self.startup.note_exit();
        };
        signals.serve_with_child(server, child, passed_on, at_exit).await
    }
}

/// Whether `number` stands in `word` with no digit beside it, as 80 does in `--bind=:80`.
fn has_number(word: &OsString, number: u16) -> bool {
    word.to_string_lossy().split(|c: char| !c.is_ascii_digit()).any(|digits| digits.parse() == Ok(number))
}
