//! Seeded histories of a few installations. Whatever happens, a token goes only with its own
//! verified caller, it is fresh, and a confirmed install is never lost.

use std::time::{Duration, SystemTime};

use serde_json::json;
use wixgate::sim::{Endpoint, Fault, Role};

use super::HOOK;
use crate::harness::*;

on_both_stores!(the_promises_hold_through_any_history);

const STEPS: usize = 250;
const FAULTS: [Fault; 5] =
    [Fault::Status(500), Fault::Status(429), Fault::Status(400), Fault::Drop, Fault::Empty200];
const SPANS: [u32; 6] = [25, 25, 105, 105, 600, 31 * 86_400];
/// The longest that the gateway stays away from Wix after a failure.
const COOLDOWN: Duration = Duration::from_secs(61);

#[derive(Clone)]
struct Site {
    id: String,
    /// Whether it has an install that the gateway confirmed, and so must keep.
    confirmed: bool,
    /// The first `AppRemoved` since then.
    reported_at: Option<SystemTime>,
}

struct World {
    rig: Rig,
    random: fastrand::Rng,
    sites: Vec<Site>,
    fault: Option<Fault>,
    calm_from: SystemTime,
    tokens_checked: usize,
}

async fn the_promises_hold_through_any_history(store: Store) {
    let seeds = std::env::var("WIXGATE_MODEL_SEEDS").map_or(3, |count| count.parse().unwrap());
    for seed in 0..seeds {
        println!("seed {seed}");
        let rig = Rig::start_on(store, HOOK).await;
        let sites =
            (0..3).map(|_| Site { id: rig.sim.new_site(), confirmed: false, reported_at: None }).collect();
        let calm_from = rig.sim.now();
        let random = fastrand::Rng::with_seed(seed);
        let mut world = World { rig, random, sites, fault: None, calm_from, tokens_checked: 0 };
        world.set_fault(None);
        for _ in 0..STEPS {
            world.step().await;
        }
        world.assert_nothing_is_lost().await;
        assert!(world.tokens_checked > 10);
    }
}

impl World {
    async fn step(&mut self) {
        let index = self.random.usize(..self.sites.len());
        let site = self.sites[index].id.clone();
        match self.random.u8(..100) {
            0..40 => drop(self.open(&site).await),
            40..48 => self.pose_as(&site).await,
            48..72 => self.rig.advance(self.random.choice(SPANS).unwrap() * SECOND),
            72..80 => {
                let confirmed = self.rig.get(&self.rig.consent(&site).await).await.status == 302;
                self.sites[index] = Site { id: site, confirmed, reported_at: None };
            }
            80..82 => {
                self.rig.sim.uninstall(&site);
                self.sites[index].confirmed = false;
                self.report_removal(index).await;
            }
            // A late or repeated event.
            82..85 => self.report_removal(index).await,
            85..89 => {
                let fault = self.random.choice(FAULTS);
                self.set_fault(fault);
            }
            89..94 => self.set_fault(None),
            94..97 => self.rig.restart().await,
            _ => self.assert_nothing_is_lost().await,
        }
        // An event, and refusals 30 days apart, are all that Wix ever shows of a real removal.
        if self.fault == Some(Fault::Status(400)) {
            let purgeable =
                |site: &&mut Site| site.reported_at.is_some_and(|at| at + 30 * DAY <= self.rig.sim.now());
            self.sites.iter_mut().filter(purgeable).for_each(|site| site.confirmed = false);
        }
    }

    fn set_fault(&mut self, fault: Option<Fault>) {
        let sim = &self.rig.sim;
        sim.clear_faults();
        fault.into_iter().for_each(|fault| sim.on(Endpoint::Renewal).fail(fault));
        // Or the fall-back would hide a lost refresh token.
        sim.on(Endpoint::ClientCredentials).fail(Fault::Status(400));
        if std::mem::replace(&mut self.fault, fault).is_some() {
            self.calm_from = sim.now() + COOLDOWN;
        }
    }

    async fn report_removal(&mut self, index: usize) {
        self.sites[index].reported_at.get_or_insert(self.rig.sim.now());
        self.rig.webhook("/hook", &self.sites[index].id, "AppRemoved", &json!({})).await.expect(200);
    }

    /// Whether the owner's request was served.
    async fn open(&mut self, site: &str) -> bool {
        let asked_at = self.rig.sim.now();
        let forwarded = self.rig.backend.seen().len();
        let reply = self.rig.open(site).await;
        if reply.status != 200 {
            assert!(
                matches!(reply.header("x-wixgate-error"), Some("token_refused" | "wix_unavailable")),
                "{reply:?}"
            );
            assert_eq!(self.rig.backend.seen().len(), forwarded);
            return false;
        }
        assert!(self.rig.sim.is_installed(site), "a removed site's token was given out");
        let token = self.rig.assert_token(&reply.seen(), site);
        let left = self.rig.sim.inspect_token(&token).unwrap().expires_at.duration_since(asked_at).unwrap();
        let least = if self.fault.is_some() || asked_at < self.calm_from { 5 * SECOND } else { MINUTE };
        assert!(left >= least, "a token had {left:?} left");
        self.tokens_checked += 1;
        true
    }

    async fn pose_as(&self, site: &str) {
        let rig = &self.rig;
        let forged = rig.sim.sign_instance(&rig.sim.instance_claims(site, Role::Owner), "another secret");
        rig.get(&format!("/?instance={forged}")).await.expect(401);
        rig.request("GET", "/").header("x-wix-instance-id", site).fetch().await.expect(401);
        for target in [format!("/?instanceId={site}"), rig.signed("/", site, Role::Visitor)] {
            assert_eq!(rig.get(&target).await.seen().header("authorization"), None);
        }
    }

    /// Once Wix is well and every access token has expired, each refresh token still works.
    async fn assert_nothing_is_lost(&mut self) {
        self.set_fault(None);
        self.rig.advance(HOUR);
        for site in self.sites.clone().into_iter().filter(|site| site.confirmed).map(|site| site.id) {
            // A job's call that was under way may yet have met the fault.
            if !self.open(&site).await {
                self.rig.advance(HOUR);
                assert!(self.open(&site).await, "lost: {}", self.rig.record(&site).await);
            }
        }
    }
}
