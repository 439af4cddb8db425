//! What memory holds of one site, and the rules for when to ask Wix and when to wait for it.

use std::time::Duration;

use crate::config::{self, PlanSet};
use crate::store::Site;
use crate::types::clock::{MINUTE, Time, backoff};
use crate::types::id::InstanceId;

/// An answer this young is not asked for again because of a request.
const RECENT: Duration = Duration::from_secs(5);
/// Wix may report a change before its API shows it. So it is asked once more, this long after the report.
const SECOND_LOOK: Duration = Duration::from_secs(30);
/// How long a request waits for Wix if it can go on without the answer.
pub(super) const MAX_WAIT: Duration = Duration::from_secs(2);
/// How long a request waits for Wix if it would be refused without the answer.
const MAX_WAIT_BEFORE_REFUSAL: Duration = Duration::from_secs(5);
/// Wix gives a webhook 1250 ms, and the backend needs some of them.
const MAX_WAIT_FOR_WIXS_CALL: Duration = Duration::from_millis(750);

/// What one request needs to know of its site.
pub(crate) struct Query<'a> {
    pub id: InstanceId,
    /// The plans that its route admits. `None` if the route asks for no plan.
    pub plans: Option<PlanSet>,
    pub signed: Option<SignedPlan<'a>>,
    /// When an admin opened the app, if the request is that admin's and is to get a token.
    pub opened_at: Option<Time>,
    pub waiter: Waiter,
    /// Whether the request is a job's or a queued webhook, so that no person waits for it.
    pub is_background: bool,
}

/// The plan that a signed instance names, and when Wix signed it.
#[derive(Clone, Copy)]
pub(crate) struct SignedPlan<'a> {
    pub plan: Option<&'a str>,
    pub at: Time,
}

/// Who waits while Wix is asked.
#[derive(Clone, Copy)]
pub(crate) enum Waiter {
    Client,
    /// Wix itself, for the reply to a webhook or a plugin call.
    Wix,
    /// Nobody, since the request is a queued webhook. It needs an answer that is no older than this time.
    Queue(Time),
}

/// What a request does before it uses the answer in memory.
pub(super) enum Step {
    Nothing,
    /// Start a lookup, and go on without it.
    Renew,
    /// Wait for an answer that was asked for at `since` or later.
    Wait {
        since: Time,
        at_most: Duration,
    },
}

#[derive(Clone, Default)]
pub(super) struct Entry {
    /// Wix's last answer. `None` if it has never given one.
    pub site: Option<Site>,
    /// When there was last a sign that the plan had changed.
    pub doubted_at: Time,
    /// When that sign was last a signed instance.
    pub disputed_at: Time,
    /// Set while the last lookup has failed.
    pub failure: Option<Failure>,
}

#[derive(Clone)]
pub(super) struct Failure {
    pub retry_at: Time,
    /// Whether Wix itself asked for the pause until `retry_at`.
    pub is_throttled: bool,
    /// Whether it was a background lookup that was denied a token. A person may still get one.
    pub gave_way: bool,
    /// How many lookups in a row have failed.
    pub count: u32,
}

impl Query<'_> {
    /// Whether the request's signed instance is newer than an answer, and names another plan.
    pub(super) fn disputes(&self, plan: Option<&str>, asked_at: Time) -> bool {
        self.signed.is_some_and(|signed| signed.at >= asked_at && signed.plan != plan)
    }
}

impl Entry {
    /// Whether the answer was asked for at `since` or later, and after the last sign of a change.
    pub(super) fn has_answer_since(&self, since: Time) -> bool {
        self.site.as_ref().is_some_and(|site| site.asked_at >= since.max(self.doubted_at))
    }

    /// When a request next starts a lookup, whatever its route.
    pub(super) fn due_at(&self, max_age: Duration) -> Time {
        let second_look = self.doubted_at + SECOND_LOOK;
        let due_at = match &self.site {
            Some(site) if site.asked_at >= second_look => site.asked_at + max_age,
            Some(site) if site.asked_at >= self.doubted_at => second_look.min(site.asked_at + max_age),
            _ => Time::default(),
        };
        due_at.max(self.retry_at())
    }

    /// Until when Wix is not asked, after a failure.
    pub(super) fn retry_at(&self) -> Time {
        self.failure.as_ref().map(|failure| failure.retry_at).unwrap_or_default()
    }

    /// Whether this request's signed instance is a reason to ask again. Every visitor gets a new one at each
    /// page view, so they cause at most one lookup in [`RECENT`].
    pub(super) fn is_disputed_by(&self, query: &Query<'_>, now: Time) -> bool {
        now >= self.disputed_at + RECENT
            && self.site.as_ref().is_some_and(|site| query.disputes(site.plan.as_deref(), site.asked_at))
    }

    /// `has_token` says whether a lookup could go to Wix at once, with no wait for a token first.
    pub(super) fn step(
        &self,
        query: &Query<'_>,
        settings: &config::Sites,
        has_token: bool,
        now: Time,
    ) -> Step {
        if now < self.retry_at() {
            return Step::Nothing;
        }
        let plan = match &self.site {
            Some(site) => site.plan.as_deref(),
            None => query.signed.and_then(|signed| signed.plan),
        };
        // A site in steady use has its answer renewed in this last tenth, so that no request waits.
        let not_expired = now - settings.max_age - settings.max_age / 10;
        let (since, at_most) = match (query.plans, query.waiter) {
            (Some(plans), _) if !plans.overlaps(settings.plan_ids.set_of(plan)) => {
                (not_expired.max(now - RECENT), MAX_WAIT_BEFORE_REFUSAL)
            }
            (_, Waiter::Queue(since)) => (not_expired.max(since), MINUTE),
            (Some(_), Waiter::Wix) => (not_expired, MAX_WAIT_FOR_WIXS_CALL),
            (Some(_), Waiter::Client) => (not_expired, MAX_WAIT),
            // Age alone is no reason to wait: an idle site's request already waits for its token.
            (None, Waiter::Wix) => (Time::default(), MAX_WAIT_FOR_WIXS_CALL),
            (None, Waiter::Client) => (Time::default(), MAX_WAIT),
        };
        // A person on a route without `plans` gets the last answer, in place of two waits in a row. The very
        // first answer is waited for, because an app may store the site's id and origin from its first page.
        let goes_on = !has_token && self.site.is_some() && query.plans.is_none() && query.signed.is_some();
        match self.has_answer_since(since) {
            false if goes_on => Step::Renew,
            // The wait is shorter once Wix is known to be failing.
            false if self.failure.is_some() => Step::Wait { since, at_most: at_most / 8 },
            false => Step::Wait { since, at_most },
            true if now >= self.due_at(settings.max_age) => Step::Renew,
            true => Step::Nothing,
        }
    }

    /// Takes an answer from the store or from Wix, unless memory has a later one.
    pub(super) fn learn(&mut self, site: Site) {
        if self.site.as_ref().is_none_or(|known| known.asked_at <= site.asked_at) {
            self.site = Some(site);
        }
    }

    /// Notes a sign that the plan has changed. It ends the pause after a failure, unless Wix asked for that.
    pub(super) fn doubt(&mut self, now: Time) {
        self.doubted_at = now;
        self.failure.take_if(|failure| !failure.is_throttled);
    }

    /// `throttled_for` is the pause that Wix asked for, if it did.
    pub(super) fn fail(&mut self, throttled_for: Option<Duration>, gave_way: bool, now: Time) {
        let count = self.failure.as_ref().map_or(1, |failure| failure.count.saturating_add(1));
        let retry_at = now + throttled_for.unwrap_or_else(|| backoff(count, MINUTE / 2));
        self.failure = Some(Failure { retry_at, is_throttled: throttled_for.is_some(), gave_way, count });
    }
}
