//! How long to wait for the backend while a request is being sent to it.

use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::Instant;

use super::connection::BackendConnection;
use super::error::ProxyError;
use super::upload::{UploadProgress, UploadState};

/// Two time limits, of which one applies at a time. While the gateway waits for the client to send more
/// of the body, `client_timeout` does. Otherwise `backend_timeout` does, from the last piece that was sent.
#[derive(Clone)]
pub(super) struct Deadline {
    pub sent_at: Instant,
    pub upload: Option<Rc<UploadProgress>>,
    pub backend_timeout: Duration,
    pub client_timeout: Duration,
}

impl Deadline {
    /// Ready when the time is up, with the error that names who was too slow.
    pub(super) fn poll(&self, cx: &mut Context<'_>, connection: &mut BackendConnection) -> Poll<ProxyError> {
        let Some(upload) = &self.upload else {
            return connection
                .poll_deadline(cx, self.sent_at + self.backend_timeout)
                .map(|()| ProxyError::Timeout);
        };
        loop {
            let (deadline, error) = match upload.state() {
                UploadState::AwaitingClient => {
                    (upload.since() + self.client_timeout, ProxyError::ClientStalled)
                }
                _ => (upload.since().max(self.sent_at) + self.backend_timeout, ProxyError::Timeout),
            };
            let now = Instant::now();
            if deadline <= now {
                return Poll::Ready(error);
            }
            // The upload changes state in the connection's task, which does not wake this one. So the
            // timer is set no further ahead than the shorter limit, in case that one starts to apply.
            let next_look = deadline.min(now + self.backend_timeout.min(self.client_timeout));
            ready!(connection.poll_deadline(cx, next_look));
        }
    }

    pub(super) fn upload_is_broken(&self) -> bool {
        self.upload.as_ref().is_some_and(|upload| upload.state() == UploadState::Broken)
    }
}
