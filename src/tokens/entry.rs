//! What memory holds for one installation, and every rule about it that needs no I/O.

use std::time::Duration;

use super::token::{Token, TokenError};
use crate::store::{Cause, Failure, Install, Version};
use crate::types::clock::{MINUTE, Time, backoff};

/// The least life that a token is given out with in an outage: enough for one call to Wix.
const MIN_FALLBACK_LIFE: Duration = Duration::from_secs(5);
/// A cooldown is the time after a failure in which Wix is not asked again. This is the longest in an outage.
const LONGEST_COOLDOWN: Duration = Duration::from_secs(30);

/// One installation's place in the cache. It is never changed there: a refresh replaces the whole entry.
#[derive(Clone, Default)]
pub(super) struct Entry {
    pub token: Option<Token>,
    /// Set while the last try for a token has failed.
    pub failure: Option<Failure>,
    /// `None` if the store could not be read.
    pub record: Option<Record>,
    /// Whether this came of a refresh in the background that gave way, or that Wix throttled. A person
    /// who joined that refresh starts another.
    pub gave_way: bool,
}

/// The installation's record as last read, so that refreshing can go on while the store is down.
#[derive(Clone)]
pub(super) struct Record {
    /// `None` if the store has no such installation.
    pub install: Option<Install>,
    pub version: Version,
}

/// Why a try for a token failed.
pub(super) struct FailedAttempt {
    pub cause: Cause,
    pub message: String,
    pub wix_request_id: Option<String>,
    /// How long to wait, where Wix or a rate limit says.
    pub wait: Option<Duration>,
}

impl FailedAttempt {
    pub(super) fn new(cause: Cause, message: impl ToString) -> Self {
        Self { cause, message: message.to_string(), wix_request_id: None, wait: None }
    }
}

impl Entry {
    pub(super) fn fresh_token(&self, now: Time) -> Option<&Token> {
        self.token.as_ref().filter(|token| token.is_fresh(now))
    }

    /// Returns a token that is valid but no longer fresh. It may be used while Wix gives no answer, but
    /// not after Wix has refused a new one.
    pub(super) fn fallback_token(&self, now: Time) -> Option<&Token> {
        let refused = self.failure.as_ref().is_some_and(|failure| failure.cause == Cause::Refused);
        self.token.as_ref().filter(|token| !refused && now + MIN_FALLBACK_LIFE <= token.expires_at())
    }

    /// What a request gets after a refresh, or during a cooldown.
    pub(super) fn serve(&self, now: Time) -> Result<Token, TokenError> {
        match (self.fresh_token(now), &self.failure) {
            (Some(token), _) => Ok(token.clone()),
            (None, Some(failure)) => {
                self.fallback_token(now).cloned().ok_or_else(|| TokenError::new(failure, now))
            }
            (None, None) => Err(TokenError::unavailable("the token ran out while it was being fetched")),
        }
    }

    /// Whether it is too soon after a failure to ask Wix again. Loading the config ends the wait, since
    /// that may have fixed the cause, unless the failure was a 429.
    pub(super) fn is_cooling_down(&self, now: Time, configured_at: Time) -> bool {
        self.failure.as_ref().is_some_and(|failure| {
            now < failure.retry_at && (failure.cause == Cause::Throttled || failure.at > configured_at)
        })
    }

    pub(super) fn failures_in_a_row(&self) -> u32 {
        self.failure.as_ref().map_or(0, |failure| failure.count)
    }

    /// Keeps the token, notes the failure and starts a cooldown.
    pub(super) fn after(
        self,
        FailedAttempt { cause, message, wix_request_id, wait }: FailedAttempt,
        now: Time,
    ) -> Self {
        let count = self.failures_in_a_row().saturating_add(1);
        let wait = wait.unwrap_or_else(|| match cause {
            Cause::Refused | Cause::Unreadable => backoff(count.saturating_add(2), MINUTE),
            Cause::StoreUnavailable => backoff(1, MINUTE),
            _ => backoff(count, LONGEST_COOLDOWN),
        });
        Self {
            failure: Some(Failure { cause, message, wix_request_id, at: now, retry_at: now + wait, count }),
            ..self
        }
    }

    /// Merges this entry with what the store holds. If the record has changed since it was last read, the
    /// entry is discarded. Otherwise the newer token is kept, and for the same token the later failure.
    pub(super) fn merged_with(self, record: Record, token: Option<Token>, failure: Option<Failure>) -> Self {
        let mut entry = match &self.record {
            // Memory may hold a refresh token that the store could not take.
            Some(known) if known.version == record.version && record.install.is_some() => self,
            Some(known) if known.version == record.version => Self { record: Some(record), ..self },
            _ => Self { record: Some(record), ..Self::default() },
        };
        // The newer token need not expire later: the two grants give tokens of different lives.
        let dates = |token: &Option<Token>| {
            token.as_ref().map(|token| (token.issued().obtained_at, token.expires_at()))
        };
        if dates(&token) > dates(&entry.token) {
            (entry.token, entry.failure) = (token, failure);
        } else if dates(&token) == dates(&entry.token) {
            entry.failure = entry.failure.into_iter().chain(failure).max_by_key(|failure| failure.at);
        }
        entry
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::sample;
    use crate::store::{Issued, Source};

    fn at(seconds: u64) -> Time {
        Time::from_secs(seconds)
    }

    /// It is fresh until 60 seconds before its expiry.
    fn token(expires_at: u64, needs_recheck: bool) -> Option<Token> {
        let issued = Issued::new("token".to_owned().try_into().unwrap(), at(0), at(expires_at));
        Token::new(uuid::Uuid::nil().into(), Issued { needs_recheck, ..issued }, &sample("").tokens)
    }

    fn holding(token: Option<Token>) -> Entry {
        Entry { token, ..Entry::default() }
    }

    #[test]
    fn a_token_that_is_no_longer_fresh_is_served_in_an_outage_and_not_after_a_refusal() {
        for (entry, now) in [(holding(token(300, false)), at(250)), (holding(token(300, true)), at(1))] {
            let after = |cause| entry.clone().after(FailedAttempt::new(cause, ""), now);
            assert!(entry.fresh_token(now).is_none());
            assert!(after(Cause::WixUnavailable).serve(at(295)).is_ok());
            assert!(after(Cause::WixUnavailable).serve(at(296)).is_err());
            assert!(after(Cause::Refused).serve(now).is_err_and(|error| error.is_refusal()));
        }
    }

    #[test]
    fn a_new_config_ends_every_cooldown_but_that_of_a_429() {
        for (cause, outlasts_a_reload) in [(Cause::Refused, false), (Cause::Throttled, true)] {
            let entry = Entry::default()
                .after(FailedAttempt { wait: Some(MINUTE), ..FailedAttempt::new(cause, "") }, at(10));
            assert!(entry.is_cooling_down(at(69), at(0)) && !entry.is_cooling_down(at(70), at(0)));
            assert_eq!(entry.is_cooling_down(at(30), at(20)), outlasts_a_reload);
        }
    }

    #[test]
    fn the_later_of_memorys_token_and_the_stores_wins_while_the_record_is_unchanged() {
        let record = Record { install: Some(Install::new(Source::Import, at(0))), version: Version::ABSENT };
        let failing = holding(token(200, false)).after(FailedAttempt::new(Cause::WixUnavailable, ""), at(1));
        let merged = |memory: &Entry, stored| {
            let entry = memory.clone().merged_with(record.clone(), token(stored, false), None);
            (entry.token.as_ref().unwrap().expires_at().as_secs(), entry.failures_in_a_row())
        };
        assert_eq!(merged(&failing, 100), (100, 0), "memory has not seen this record");
        let failing = Entry { record: Some(record.clone()), ..failing };
        assert_eq!([100, 200, 300].map(|stored| merged(&failing, stored)), [(200, 1), (200, 1), (300, 0)]);
    }
}
