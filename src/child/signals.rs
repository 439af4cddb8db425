//! Serving until a signal, the exit of the app or a failure of the server ends it.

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

    /// Serves until SIGTERM or SIGINT, or until the server fails, and then drains. Ctrl-C during the
    /// drain cuts it short.
    pub(crate) async fn serve(mut self, server: Server) -> Outcome {
        let (_, outcome) = self.reload_until_stopped(&server).await;
        let stopped = self.unless_interrupted(server.stop()).await?;
        outcome.and(stopped.map_err(Failure::Failed))
    }

    /// Like [`Self::serve`], and stops `child` after the drain, without waiting for the store to close.
    /// If the child exits first, the server stops too, and the outcome is the child's status.
    pub(crate) async fn serve_with_child(mut self, server: Server, mut child: Child) -> Outcome {
        let mut passed_on = PassedOn::new()?;
        let (signal, outcome) = tokio::select! {
            // When both come together, a platform has signalled every process, and that is an orderly stop.
            biased;
            ended = self.reload_until_stopped(&server) => ended,
            status = passed_on.until_exit(&mut child) => {
                tracing::error!(status, "the app has exited, so the gateway stops too");
                server.skip_shutdown_delay();
                (Signal::TERM, if status == 0 { Ok(()) } else { Err(Failure::Exit(status)) })
            }
        };
        let mut stopping = server.begin_stop();
        let stop_both = async {
            let keep_supervising = async {
                passed_on.until_exit(&mut child).await;
                pending().await
            };
            tokio::select! {
                () = stopping.drained() => {}
                () = keep_supervising => {}
            }
            tokio::join!(stopping.closed(), child.stop(signal)).0
        };
        let stopped = self.unless_interrupted(stop_both).await?;
        stopped.map_err(Failure::Failed).and(outcome)
    }

    /// Reloads the config at each SIGHUP, until it is time to stop. Returns the signal for the app, and
    /// the outcome so far.
    async fn reload_until_stopped(&mut self, server: &Server) -> (Signal, Outcome) {
        let reload_at_hang_ups = async {
            while self.hang_up.recv().await.is_some() {
                // The server logs the outcome.
                let _ = server.reload().await;
            }
            pending().await
        };
        tokio::select! {
            never = reload_at_hang_ups => never,
            _ = self.interrupt.recv() => (Signal::INT, Ok(())),
            _ = self.terminate.recv() => (Signal::TERM, Ok(())),
            failure = server.failure() => {
                tracing::error!("{failure}, so the gateway stops");
                server.skip_shutdown_delay();
                (Signal::TERM, Err(Failure::Exit(1)))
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
