//! Rate limits, built on the governor crate.

use std::net::{IpAddr, Ipv6Addr};
use std::num::NonZeroU32;
use std::time::Duration;

use governor::Quota;

use super::keyed::Limit;
use super::pacing::Pacer;
use crate::config::{self, Role};
use crate::types::clock::Clock;
use crate::types::id::InstanceId;

/// One IPv6 client often has a whole /56 or /48, and could get a new budget for calls to Wix from each
/// /64 in it. So each /56 and each /48 has a budget too.
const WIDER_PREFIXES: [WiderPrefix; 2] = [
    WiderPrefix { length: 56, clients: 4, quarters_of_overall: 2 },
    WiderPrefix { length: 48, clients: 16, quarters_of_overall: 3 },
];

struct WiderPrefix {
    /// In bits.
    length: u32,
    /// Its budget is this many times `limits.wix_per_client`,
    clients: u32,
    /// but at most this many quarters of `limits.wix_overall`.
    quarters_of_overall: u32,
}

/// Every rate limit of the process. An `Err` holds how long to wait.
pub(crate) struct Rates {
    /// For calls through `/wix/`.
    pub outbound: Pacer,
    clock: Clock,
    clients: Limit<IpAddr>,
    instances: Limit<(InstanceId, Role)>,
    wix_clients: Limit<(WixCallKind, IpAddr)>,
    /// One for each of [`WIDER_PREFIXES`].
    wix_networks: [Limit<(WixCallKind, IpAddr)>; WIDER_PREFIXES.len()],
    wix_overall: Limit<WixCallKind>,
}

/// The kinds of call to Wix that an unverified request can cause. Each has a budget of its own, so that a flood of
/// one kind cannot stop another. The refresh of a known installation is not limited.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum WixCallKind {
    Callback,
    TokenInfo,
    UnknownInstallation,
}

impl Rates {
    pub(crate) fn new(limits: &config::Limits, clock: Clock) -> Self {
        let rates = Self {
            outbound: Pacer::new(clock.clone()),
            clock,
            clients: Limit::off(),
            instances: Limit::off(),
            wix_clients: Limit::off(),
            wix_networks: WIDER_PREFIXES.map(|_| Limit::off()),
            wix_overall: Limit::off(),
        };
        rates.configure(limits);
        rates
    }

    /// A limit whose rate is unchanged keeps its counts.
    pub(crate) fn configure(&self, limits: &config::Limits) {
        self.clients.set(limits.per_client, &self.clock);
        self.instances.set(limits.per_instance, &self.clock);
        self.wix_clients.set(limits.wix_per_client, &self.clock);
        for (limit, wider) in self.wix_networks.iter().zip(WIDER_PREFIXES) {
            let quota = limits.wix_per_client.and_then(|one| wider.quota(one, limits.wix_overall));
            limit.set(quota, &self.clock);
        }
        self.wix_overall.set(limits.wix_overall, &self.clock);
        self.outbound.configure(limits.wix_per_instance);
    }

    pub(crate) fn client(&self, address: IpAddr) -> Result<(), Duration> {
        self.clients.check(&prefix(address, 64))
    }

    /// Counts one request for an installation. Its visitors, its members, its admins and Wix have separate
    /// budgets. Otherwise a stranger, who can always be a visitor, could use up the admins' budget.
    pub(crate) fn instance(&self, id: InstanceId, role: Role) -> Result<(), Duration> {
        let group = if matches!(role, Role::Owner | Role::Service) { Role::Admin } else { role };
        self.instances.check(&(id, group))
    }

    /// Counts one call to Wix. The client's own budget is checked first, so that one client cannot use up
    /// the overall budget.
    pub(crate) fn wix(&self, kind: WixCallKind, client: Option<IpAddr>) -> Result<(), Duration> {
        if let Some(address) = client {
            self.wix_clients.check(&(kind, prefix(address, 64)))?;
            for (limit, wider) in self.wix_networks.iter().zip(WIDER_PREFIXES) {
                if address.to_canonical().is_ipv6() {
                    limit.check(&(kind, prefix(address, wider.length)))?;
                }
            }
        }
        self.wix_overall.check(&kind)
    }

    /// Forgets every key whose budget is full again, which governor never does by itself.
    /// Returns how many are left.
    pub(crate) fn evict(&self) -> usize {
        let networks: usize = self.wix_networks.iter().map(Limit::evict).sum();
        networks
            + self.clients.evict()
            + self.instances.evict()
            + self.wix_clients.evict()
            + self.outbound.evict()
    }
}

/// The addresses that one household or server probably has: one IPv4 address, or an IPv6 /56.
pub(crate) fn network(address: IpAddr) -> IpAddr {
    prefix(address, 56)
}

/// The first `length` bits of an IPv6 address, or the whole of an IPv4 one.
fn prefix(address: IpAddr, length: u32) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(v6) => Ipv6Addr::from_bits(v6.to_bits() & (u128::MAX << (128 - length))).into(),
        v4 => v4,
    }
}

impl WiderPrefix {
    /// The budget of a prefix of this length. It is never less than `one`, the budget of a single client.
    fn quota(&self, one: Quota, overall: Option<Quota>) -> Option<Quota> {
        let Self { clients, quarters_of_overall: quarters, .. } = *self;
        let mut burst = one.burst_size().get().saturating_mul(clients);
        let mut interval = one.replenish_interval() / clients;
        if let Some(overall) = overall {
            burst = burst.min(overall.burst_size().get().saturating_mul(quarters) / 4);
            interval = interval.max(overall.replenish_interval() * 4 / quarters);
        }
        let burst = NonZeroU32::new(burst.max(one.burst_size().get()))?;
        Some(Quota::with_period(interval.min(one.replenish_interval()))?.allow_burst(burst))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::clock::MINUTE;

    fn rates(limits: &str) -> (Rates, Clock) {
        let clock = Clock::default();
        (Rates::new(&config::sample(&format!("[limits]\n{limits}")).limits, clock.clone()), clock)
    }

    #[test]
    fn ipv6_clients_are_grouped_by_64_and_mapped_ipv4_ones_are_not() {
        let (rates, _) = rates("per_client = '1/m'");
        let allowed = |address: &str| rates.client(address.parse().unwrap()).is_ok();
        assert!(allowed("2001:db8:0:1::1"));
        assert!(!allowed("2001:db8:0:1:ffff::2"));
        assert!(allowed("2001:db8:0:2::1"));
        assert!(allowed("::ffff:192.0.2.1"));
        assert!(allowed("::ffff:192.0.2.2"));
        assert!(!allowed("192.0.2.2"));
    }

    #[test]
    fn idle_keys_are_evicted() {
        let (rates, clock) = rates("per_client = '1/m'");
        for n in 0..100u32 {
            rates.client(std::net::Ipv4Addr::from(n).into()).unwrap();
        }
        assert_eq!(rates.evict(), 100);
        clock.advance(3 * MINUTE);
        assert_eq!(rates.evict(), 0);
    }
}
