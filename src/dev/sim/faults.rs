//! The kinds of API call, and the ways in which one can be made to fail, lag or wait.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::sync::watch;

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
    /// This status, with a JSON error whose code is `SIMULATED_FAULT`.
    Status(u16),
    /// This status, with `Retry-After` of this many seconds.
    RetryAfter(u16, u64),
    /// 403 with an empty message and no details, which is how one Wix endpoint throttles.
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

/// Holds calls until it is released or dropped. A held call whose client disconnects is abandoned.
#[must_use = "dropping a gate releases it"]
pub struct Gate(pub(super) Arc<watch::Sender<GateState>>);

#[derive(Default)]
pub(super) struct Traffic {
    /// Keyed by endpoint and installation; `None` counts them all.
    pub counts: HashMap<(Endpoint, Option<String>), u64>,
    pub rules: Vec<(CallFilter, Effect)>,
    pub outage: bool,
}

/// The delays, gates and fault for one call, either before the simulator acts on it or after.
#[derive(Default)]
pub(super) struct Effects(pub Vec<Effect>);

pub(super) struct CallFilter {
    pub endpoint: Endpoint,
    pub instance: Option<String>,
    pub remaining: u64,
    pub after_acting: bool,
}

#[derive(Clone)]
pub(super) enum Effect {
    Fail(Fault),
    Delay(Duration),
    Hold(Arc<watch::Sender<GateState>>),
}

#[derive(Default)]
pub(super) struct GateState {
    open: bool,
    arrived: u64,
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

    pub(super) fn covers(self, real: Self) -> bool {
        match self {
            Self::Any => true,
            Self::Renewal => matches!(real, Self::RefreshGrant | Self::ClientCredentials),
            _ => self == real,
        }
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

impl Effects {
    /// Waits for the delays and gates, then returns the fault if there is one.
    pub async fn apply(self) -> Option<Fault> {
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
