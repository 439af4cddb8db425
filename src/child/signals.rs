//! Serving until a signal, or the exit of the app, ends it.

use std::future::pending;
use std::io;

use rustix::process::Signal;
use tokio::signal::unix::{self, SignalKind, signal};

use super::process::Child;
use crate::command::{Failure, Outcome};
use crate::server::Server;

/// Create this before the server starts, so that no signal can kill the process half-way through.
pub(crate) struct Signals {
    hang_up: unix::Signal,
    interrupt: unix::Signal,
    terminate: unix::Signal,
}

impl Signals {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self {
            hang_up: signal(SignalKind::hangup())?,
            interrupt: signal(SignalKind::interrupt())?,
            terminate: signal(SignalKind::terminate())?,
        })
    }

    /// Runs `start`, and returns `None` if SIGTERM or SIGINT comes first. Opening the store can take long,
    /// and it is safe to end at any moment.
    pub(crate) async fn unless_stopped<T>(&mut self, start: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            started = start => Some(started),
            _ = self.interrupt.recv() => None,
            _ = self.terminate.recv() => None,
        }
    }

    /// Serves until SIGTERM or SIGINT, then drains. Ctrl-C during the drain cuts it short.
    pub(crate) async fn serve(mut self, server: Server) -> Outcome {
        self.reload_until_stopped(&server).await;
        self.unless_interrupted(server.stop()).await?.map_err(Failure::Failed)
    }

    /// Like [`Self::serve`], and stops `child` after the drain. If the child exits first, the server
    /// stops too, and the outcome is the child's status.
    pub(crate) async fn serve_with_child(mut self, server: Server, mut child: Child) -> Outcome {
        let mut passed_on = PassedOn::new()?;
        let (signal, status) = tokio::select! {
            // When both come together, a platform has signalled every process, and that is an orderly stop.
            biased;
            signal = self.reload_until_stopped(&server) => (signal, 0),
            status = passed_on.until_exit(&mut child) => {
                tracing::error!(status, "the app has exited, so the gateway stops too");
                server.skip_shutdown_delay();
                (Signal::TERM, status)
            }
        };
        let stop_both = async {
            let keep_supervising = async {
                passed_on.until_exit(&mut child).await;
                pending().await
            };
            let stopped = tokio::select! {
                stopped = server.stop() => stopped,
                never = keep_supervising => never,
            };
            child.stop(signal).await;
            stopped
        };
        let stopped = self.unless_interrupted(stop_both).await?;
        stopped.map_err(Failure::Failed)?;
        if status == 0 { Ok(()) } else { Err(Failure::Exit(status)) }
    }

    /// Reloads the config at each SIGHUP. Returns the signal that asks for a stop.
    async fn reload_until_stopped(&mut self, server: &Server) -> Signal {
        loop {
            tokio::select! {
                // The server logs the outcome.
                _ = self.hang_up.recv() => drop(server.reload().await),
                _ = self.interrupt.recv() => return Signal::INT,
                _ = self.terminate.recv() => return Signal::TERM,
            }
        }
    }

    async fn unless_interrupted<T>(&mut self, work: impl Future<Output = T>) -> Outcome<T> {
        tokio::select! {
            done = work => Ok(done),
            _ = self.interrupt.recv() => Err(Failure::of("interrupted while draining")),
        }
    }
}

/// The signals that mean nothing to the gateway, and go straight to the app. SIGHUP is not among
/// them: it reloads the gateway, and would kill most apps.
struct PassedOn {
    quit: unix::Signal,
    user1: unix::Signal,
    user2: unix::Signal,
}

impl PassedOn {
    fn new() -> io::Result<Self> {
        Ok(Self {
            quit: signal(SignalKind::quit())?,
            user1: signal(SignalKind::user_defined1())?,
            user2: signal(SignalKind::user_defined2())?,
        })
    }

    /// Passes signals on until the child exits, and returns its status.
    async fn until_exit(&mut self, child: &mut Child) -> u8 {
        loop {
            let signal = tokio::select! {
                status = child.exited() => return status,
                _ = self.quit.recv() => Signal::QUIT,
                _ = self.user1.recv() => Signal::USR1,
                _ = self.user2.recv() => Signal::USR2,
            };
            child.signal(signal);
        }
    }
}
