//! Serving until a signal, the exit of the app or a failure of the server ends it.

use std::future::pending;
use std::io;
use std::time::{Duration, Instant};

use rustix::process::{Signal, getpid, kill_process};
use tokio::signal::unix::{self, SignalKind, signal};

use super::process::Child;
use super::terminal::{self, HangUp, HangUps};
use crate::command::{Failure, Outcome};
use crate::server::Server;

/// A SIGINT this soon after the first is the same Ctrl-C. The terminal sends it to a wrapper such as
/// `npm run` too, which passes it on.
const SAME_INTERRUPT: Duration = Duration::from_secs(1);

/// Create this before the server starts, so that no signal can kill the process half-way through.
pub(crate) struct Signals {
    hang_ups: HangUps,
    interrupt: unix::Signal,
    interrupted_at: Option<Instant>,
    terminate: unix::Signal,
}

impl Signals {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self {
            hang_ups: HangUps::new()?,
            interrupt: signal(SignalKind::interrupt())?,
            interrupted_at: None,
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

    /// Serves until SIGTERM or SIGINT, or until the terminal closes or the server fails, and then drains.
    /// Ctrl-C during the drain cuts it short.
    pub(crate) async fn serve(mut self, server: Server) -> Outcome {
        let (_, outcome) = self.reload_until_stopped(&server).await;
        let stopped = self.unless_interrupted(server.stop()).await?;
        outcome.and(stopped.map_err(Failure::Failed))
    }

    /// Like [`Self::serve`], and stops `child` after the drain, without waiting for the store to close.
    /// If the child exits first, the server stops too, and the outcome is the child's status.
    /// `at_exit` is called if the child exits while there may still be requests for it.
    pub(super) async fn serve_with_child(
        mut self,
        server: Server,
        mut child: Child,
        mut passed_on: PassedOn,
        at_exit: impl Fn(),
    ) -> Outcome {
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
                at_exit();
                pending().await
            };
            tokio::select! {
                biased;
                () = keep_supervising => {}
                () = stopping.drained() => {}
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
            while self.hang_ups.next().await == HangUp::Reload {
                // The server logs the outcome.
                let _ = server.reload().await;
            }
        };
        tokio::select! {
            () = reload_at_hang_ups => {
                tracing::info!("the terminal has closed, so the gateway stops");
                // Many servers take SIGHUP as a request to reload.
                (Signal::TERM, Ok(()))
            }
            _ = self.interrupt.recv() => {
                self.interrupted_at = Some(Instant::now());
                (Signal::INT, Ok(()))
            }
            _ = self.terminate.recv() => (Signal::TERM, Ok(())),
            failure = server.failure() => {
                tracing::error!("{failure}, so the gateway stops");
                server.skip_shutdown_delay();
                (Signal::TERM, Err(Failure::Exit(1)))
            }
        }
    }

    async fn unless_interrupted<T>(&mut self, work: impl Future<Output = T>) -> Outcome<T> {
        let interrupted_anew = async {
            while self.interrupt.recv().await.is_some()
                && self.interrupted_at.is_some_and(|first| first.elapsed() < SAME_INTERRUPT)
            {}
        };
        tokio::select! {
            done = work => Ok(done),
            () = interrupted_anew => Err(Failure::of("interrupted while draining")),
        }
    }
}

/// The signals that are meant for the app. SIGHUP is not among them: it reloads the gateway, and would
/// kill most apps.
pub(super) struct PassedOn {
    quit: unix::Signal,
    user1: unix::Signal,
    user2: unix::Signal,
    window_change: unix::Signal,
    suspend: unix::Signal,
    resume: unix::Signal,
}

impl PassedOn {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self {
            quit: signal(SignalKind::quit())?,
            user1: signal(SignalKind::user_defined1())?,
            user2: signal(SignalKind::user_defined2())?,
            window_change: signal(SignalKind::window_change())?,
            suspend: signal(SignalKind::from_raw(Signal::TSTP.as_raw()))?,
            resume: signal(SignalKind::from_raw(Signal::CONT.as_raw()))?,
        })
    }

    /// Passes signals on until the child exits, and returns its status.
    async fn until_exit(&mut self, child: &mut Child) -> u8 {
        loop {
            tokio::select! {
                status = child.exited() => return status,
                _ = self.quit.recv() => child.signal(Signal::QUIT),
                _ = self.user1.recv() => child.signal(Signal::USR1),
                _ = self.user2.recv() => child.signal(Signal::USR2),
                // A terminal tells a whole job of its new size. Elsewhere this is how Apache is told to stop.
                _ = self.window_change.recv() => match terminal::is_open() {
                    true => child.signal_group(Signal::WINCH),
                    false => child.signal(Signal::WINCH),
                },
                _ = self.suspend.recv() => suspend_both(child),
                _ = self.resume.recv() => child.signal_group(Signal::CONT),
            }
        }
    }
}

/// Does what Ctrl-Z does to a job. The system would discard SIGTSTP for a group that is alone in its session.
fn suspend_both(child: &Child) {
    if terminal::has_job_control() {
        child.signal_group(Signal::STOP);
        let _ = kill_process(getpid(), Signal::STOP);
    }
}
