//! Asking Wix for an installation's token, and updating the installation's record with the answer.

use super::entry::FailedAttempt;
use crate::config::Flow;
use crate::store::{Cause, Install, Source, State};
use crate::types::clock::Time;
use crate::types::id::InstanceId;
use crate::types::secret::RefreshToken;
use crate::wix::{self, CallQueue, Fault, Grant, Granted, WixError};

/// Wix does not say what a revoked refresh token gets, and it could be a 500. After this many
/// failures in a row, such an answer is no longer taken for an outage, and client credentials are tried.
const FAILURES_BEFORE_FALLBACK: u32 = 3;

/// Uses the refresh token if there is one that works, and otherwise client credentials.
pub(super) async fn ask_wix(
    wix: &wix::Client,
    flow: Flow,
    id: InstanceId,
    install: Option<&Install>,
    failures_in_a_row: u32,
) -> Result<Granted, WixError> {
    let queue = if install.is_some() { CallQueue::Known } else { CallQueue::Install };
    let mut outage = None;
    if let Some(token) =
        install.and_then(|install| install.refresh_token.as_ref()).filter(|_| flow == Flow::Legacy)
    {
        let error = match wix.token(queue, Grant::Refresh(token)).await {
            Err(error) if error.fault == Fault::Refused => error,
            Err(error)
                if error.fault == Fault::Unavailable && failures_in_a_row >= FAILURES_BEFORE_FALLBACK =>
            {
                outage.insert(error).clone()
            }
            answer => return answer,
        };
        tracing::debug!(instance_id = %id, %error, "the refresh token does not work; trying client credentials");
    }
    match wix.token(queue, Grant::ClientCredentials(id)).await {
        Ok(granted) => Ok(Granted { refresh_token: None, ..granted }),
        // A refusal can lead to a removal, so it counts only if the refresh token got one too.
        Err(error) if error.fault == Fault::Refused => Err(outage.unwrap_or(error)),
        Err(error) => Err(error),
    }
}

/// The record once Wix has given a token. A token proves that the app is installed, so an unknown
/// installation gets a record, and a removed one becomes active. `RemovalReported` is kept, because Wix
/// may go on giving tokens for a while after it reports a removal.
pub(super) fn record_after_grant(
    before: Option<Install>,
    refresh_token: Option<RefreshToken>,
    now: Time,
) -> Install {
    let before = before.unwrap_or_else(|| Install::new(Source::Request, now));
    Install {
        refresh_token: refresh_token.or(before.refresh_token),
        state: if let State::RemovalReported { .. } = before.state { before.state } else { State::Active },
        ..before
    }
}

/// Logs Wix's error, and describes it for the cache. A refusal deletes nothing, because it looks the same
/// when only the app secret is wrong.
pub(super) fn failed_attempt(id: InstanceId, error: WixError) -> FailedAttempt {
    let (cause, wait, hint) = match error.fault {
        Fault::Refused => {
            (Cause::Refused, None, "; the app may be uninstalled, or app.id or app.secret wrong")
        }
        Fault::Throttled(wait) => (Cause::Throttled, Some(wait), ""),
        Fault::Unavailable => (Cause::WixUnavailable, None, ""),
    };
    tracing::warn!(instance_id = %id, "no new token: {error}{hint}");
    FailedAttempt { cause, message: error.detail + hint, wix_request_id: error.request_id, wait }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_ends_every_state_but_a_reported_removal_and_never_costs_the_refresh_token() {
        let now = Time::from_secs(9);
        let old = RefreshToken::try_from("old".to_owned()).ok();
        let reported = State::RemovalReported { reported_at: now };
        for (state, expected) in [
            (reported, reported),
            (State::Removed { reported_at: now, removed_at: now }, State::Active),
            (State::ReinstallReported { reported_at: now, removed_at: None }, State::Active),
        ] {
            let before = Install { state, refresh_token: old.clone(), ..Install::new(Source::Import, now) };
            let after = record_after_grant(Some(before.clone()), None, now);
            assert_eq!(after, Install { state: expected, ..before });
        }
        assert_eq!(record_after_grant(None, None, now), Install::new(Source::Request, now));
    }
}
