//! Counting the API's calls, and choosing those that are to fail, be delayed or be held.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;

use super::faults::{CallFilter, Effect, Effects, Endpoint, Fault, Gate, GateState};
use super::state::Sim;

/// Chooses the calls to disturb: `sim.on(Endpoint::RefreshGrant).instance(&id).times(2).fail(Fault::Drop)`.
///
/// A call meets the rules that stood when it arrived: every delay and gate that matches, oldest
/// first, and then the oldest matching fault.
#[must_use = "a trigger does nothing until `fail`, `delay` or `hold`"]
pub struct Trigger<'a> {
    sim: &'a Sim,
    filter: CallFilter,
}

impl Sim {
    /// How many calls have arrived, whatever became of them.
    pub fn calls(&self, endpoint: Endpoint) -> u64 {
        self.count(endpoint, None)
    }

    /// The calls whose code, token or `instance_id` named this installation. Needs `Options::record`.
    pub fn calls_for(&self, endpoint: Endpoint, id: &str) -> u64 {
        self.count(endpoint, Some(id.to_owned()))
    }

    /// Waits, without a time limit, until `n` calls have arrived since the start.
    pub async fn wait_for_calls(&self, endpoint: Endpoint, n: u64) {
        self.wait_until(|| self.calls(endpoint) >= n).await;
    }

    /// Begins a rule for calls to `endpoint`.
    pub fn on(&self, endpoint: Endpoint) -> Trigger<'_> {
        Trigger {
            sim: self,
            filter: CallFilter { endpoint, instance: None, remaining: u64::MAX, after_acting: false },
        }
    }

    /// While on, every API call gets 503. The pages still work.
    pub fn set_outage(&self, on: bool) {
        self.0.state.lock().traffic.outage = on;
    }

    /// Ends every rule and the outage. Calls already at a gate stay until it is released.
    pub fn clear_faults(&self) {
        let traffic = &mut self.0.state.lock().traffic;
        traffic.rules.clear();
        traffic.outage = false;
    }

    /// Counts a call. Returns the effects to apply before it is acted on, and those to apply after.
    pub(super) fn record_call(&self, endpoint: Endpoint, instance: Option<&str>) -> [Effects; 2] {
        let mut effects = [Effects::default(), Effects::default()];
        let traffic = &mut self.0.state.lock().traffic;
        *traffic.counts.entry((endpoint, None)).or_default() += 1;
        if let Some(id) = instance.filter(|_| self.0.options.record) {
            *traffic.counts.entry((endpoint, Some(id.to_owned()))).or_default() += 1;
        }
        let mut failing = traffic.outage;
        if failing {
            effects[0].0.push(Effect::Fail(Fault::Status(503)));
        }
        for (filter, effect) in &mut traffic.rules {
            let fails = matches!(effect, Effect::Fail(_));
            let matches = filter.remaining > 0
                && filter.endpoint.covers(endpoint)
                && (filter.instance.is_none() || filter.instance.as_deref() == instance);
            if matches && !(fails && failing) {
                failing |= fails;
                filter.remaining -= 1;
                effects[usize::from(filter.after_acting)].0.push(effect.clone());
            }
        }
        self.0.changed.notify_waiters();
        effects
    }

    fn count(&self, endpoint: Endpoint, instance: Option<String>) -> u64 {
        let counts = &self.0.state.lock().traffic.counts;
        let covered = Endpoint::REAL.into_iter().filter(|real| endpoint.covers(*real));
        covered.filter_map(|real| counts.get(&(real, instance.clone()))).sum()
    }
}

impl Trigger<'_> {
    /// Only calls for this installation.
    pub fn instance(mut self, id: &str) -> Self {
        self.filter.instance = Some(id.to_owned());
        self
    }

    /// Only the next `n` matching calls.
    pub fn times(mut self, n: u64) -> Self {
        self.filter.remaining = n;
        self
    }

    /// Lets the call take effect first (a code is spent, a token rotated), and disturbs only the reply.
    pub fn after_acting(mut self) -> Self {
        self.filter.after_acting = true;
        self
    }

    /// Answers the calls with `fault`.
    pub fn fail(self, fault: Fault) {
        self.add(Effect::Fail(fault));
    }

    /// Adds latency, in real time.
    pub fn delay(self, by: Duration) {
        self.add(Effect::Delay(by));
    }

    /// Holds the calls at a gate.
    pub fn hold(self) -> Gate {
        let state = Arc::new(watch::Sender::new(GateState::default()));
        self.add(Effect::Hold(state.clone()));
        Gate(state)
    }

    fn add(self, effect: Effect) {
        self.sim.0.state.lock().traffic.rules.push((self.filter, effect));
    }
}
