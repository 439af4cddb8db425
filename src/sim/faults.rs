//! Counting the API's calls, and making them fail, lag or wait.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::Sim;

/// A kind of API call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Endpoint {
    /// `/oauth/access` with `authorization_code`.
    CodeExchange,
    /// `/oauth/access` with `refresh_token`.
    RefreshGrant,
    /// `/oauth2/token`.
    ClientCredentials,
    /// `/oauth2/token-info`.
    TokenInfo,
    /// `/apps/v1/bi-event`.
    BiEvent,
    /// `/apps/v1/instance`.
    Instance,
    /// `/echo` and everything under it.
    Echo,
    /// Where [`Fault::Redirect`] points. A call here shows that the client followed it.
    Redirected,
    /// An unknown path, or `/oauth/access` with no known grant.
    Other,
    /// Stands for every endpoint, in counts and in faults.
    Any,
    /// Stands for the two grants that renew a token: `RefreshGrant` and `ClientCredentials`.
    Renewal,
}

/// What the caller gets instead of the true reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Fault {
    /// This status, with a JSON error.
    Status(u16),
    /// This status, with `Retry-After` of this many seconds.
    RetryAfter(u16, u64),
    /// 403 without a body, which is how one Wix endpoint throttles.
    Empty403,
    /// This status with a page of HTML, as from a proxy in front of Wix.
    Html(u16),
    /// 200 without a body.
    Empty200,
    /// 200 with JSON that is cut short.
    Malformed200,
    /// The connection closes without a reply.
    Drop,
    /// 307 to [`Endpoint::Redirected`].
    Redirect,
}

/// Chooses the calls to disturb: `sim.on(Endpoint::RefreshGrant).instance(&id).times(2).fail(Fault::Drop)`.
///
/// A call meets the rules that stood when it arrived: every delay and gate that matches, oldest
/// first, and then the oldest matching fault.
#[must_use = "a trigger does nothing until `fail`, `delay` or `hold`"]
pub struct Trigger<'a> {
    sim: &'a Sim,
    scope: Scope,
}

/// Holds calls until it is released or dropped. A held call whose client disconnects is abandoned.
#[must_use = "dropping a gate releases it"]
pub struct Gate(Arc<watch::Sender<GateState>>);

#[derive(Default)]
pub(super) struct Traffic {
    /// Keyed by endpoint and installation; `None` counts them all.
    counts: HashMap<(Endpoint, Option<String>), u64>,
    rules: Vec<(Scope, Effect)>,
    pub outage: bool,
}

/// What one call meets before the simulator acts on it, or after.
#[derive(Default)]
pub(super) struct Phase(Vec<Effect>);

struct Scope {
    endpoint: Endpoint,
    instance: Option<String>,
    left: u64,
    after_acting: bool,
}

#[derive(Clone)]
enum Effect {
    Fail(Fault),
    Delay(Duration),
    Hold(Arc<watch::Sender<GateState>>),
}

#[derive(Default)]
struct GateState {
    open: bool,
    arrived: u64,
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
        Trigger { sim: self, scope: Scope { endpoint, instance: None, left: u64::MAX, after_acting: false } }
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

    /// Counts a call, and returns what it meets before and after being acted on.
    pub(super) fn arrive(&self, endpoint: Endpoint, instance: Option<&str>) -> [Phase; 2] {
        let mut phases = [Phase::default(), Phase::default()];
        let traffic = &mut self.0.state.lock().traffic;
        *traffic.counts.entry((endpoint, None)).or_default() += 1;
        if let Some(id) = instance.filter(|_| self.0.options.record) {
            *traffic.counts.entry((endpoint, Some(id.to_owned()))).or_default() += 1;
        }
        let mut failing = traffic.outage;
        if failing {
            phases[0].0.push(Effect::Fail(Fault::Status(503)));
        }
        for (scope, effect) in &mut traffic.rules {
            let fails = matches!(effect, Effect::Fail(_));
            let matches = scope.left > 0
                && scope.endpoint.covers(endpoint)
                && (scope.instance.is_none() || scope.instance.as_deref() == instance);
            if matches && !(fails && failing) {
                failing |= fails;
                scope.left -= 1;
                phases[usize::from(scope.after_acting)].0.push(effect.clone());
            }
        }
        self.0.changed.notify_waiters();
        phases
    }

    fn count(&self, endpoint: Endpoint, instance: Option<String>) -> u64 {
        let counts = &self.0.state.lock().traffic.counts;
        let covered = Endpoint::REAL.into_iter().filter(|real| endpoint.covers(*real));
        covered.filter_map(|real| counts.get(&(real, instance.clone()))).sum()
    }
}

impl Endpoint {
    pub(super) const REAL: [Self; 9] = [
        Self::CodeExchange,
        Self::RefreshGrant,
        Self::ClientCredentials,
        Self::TokenInfo,
        Self::BiEvent,
        Self::Instance,
        Self::Echo,
        Self::Redirected,
        Self::Other,
    ];

    fn covers(self, real: Self) -> bool {
        match self {
            Self::Any => true,
            Self::Renewal => matches!(real, Self::RefreshGrant | Self::ClientCredentials),
            _ => self == real,
        }
    }
}

impl Trigger<'_> {
    /// Only calls for this installation.
    pub fn instance(mut self, id: &str) -> Self {
        self.scope.instance = Some(id.to_owned());
        self
    }

    /// Only the next `n` matching calls.
    pub fn times(mut self, n: u64) -> Self {
        self.scope.left = n;
        self
    }

    /// Lets the call take effect first (a code is spent, a token rotated), and disturbs only the reply.
    pub fn after_acting(mut self) -> Self {
        self.scope.after_acting = true;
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
        self.sim.0.state.lock().traffic.rules.push((self.scope, effect));
    }
}

impl Gate {
    /// Waits, without a time limit, until `n` calls have reached the gate.
    pub async fn wait_held(&self, n: u64) {
        // The channel cannot close while `self` holds its sender.
        let _ = self.0.subscribe().wait_for(|gate| gate.arrived >= n).await;
    }

    /// Lets the held calls, and all later ones, through.
    pub fn release(&self) {
        self.0.send_modify(|gate| gate.open = true);
    }
}

impl Drop for Gate {
    fn drop(&mut self) {
        self.release();
    }
}

impl Phase {
    /// Sits out the delays and gates, then gives the fault if there is one.
    pub async fn pass(self) -> Option<Fault> {
        let mut fault = None;
        for effect in self.0 {
            match effect {
                Effect::Fail(chosen) => fault = Some(chosen),
                Effect::Delay(by) => tokio::time::sleep(by).await,
                Effect::Hold(gate) => {
                    gate.send_modify(|gate| gate.arrived += 1);
                    let _ = gate.subscribe().wait_for(|gate| gate.open).await;
                }
            }
        }
        fault
    }
}
