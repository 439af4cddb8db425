//! Three real processes under load, in real time, while everything that can be restarted is.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::sync::RwLock;
use wixgate::sim::{self, Endpoint, Role, Sim};

use crate::harness::*;

const SITES: u32 = 30;
const LIFE: Duration = Duration::from_secs(16);
const MIN_LIFE: Duration = Duration::from_secs(6);

struct Fleet {
    rig: Rig,
    sites: Vec<String>,
    /// What the load balancer knows. A request holds its replica's place until it is answered.
    in_service: [RwLock<SocketAddr>; 3],
    killed: RefCell<Vec<SocketAddr>>,
    served: Cell<u64>,
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_kill_a_rolling_restart_and_a_database_restart_fail_no_request_to_a_live_replica() {
    let sim = Sim::start(sim::Options { legacy_token_life: LIFE, ..sim::Options::default() }).await.unwrap();
    let toml = format!("[tokens]\nlifetime = '{LIFE:?}'\nmin_life = '{MIN_LIFE:?}'\n[log]\naccess = false");
    let rig = Rig::around(sim, Store::Postgres, &toml).await;
    let sites = rig.import(SITES).await;
    let config = rig.config_file();
    let mut replicas = join_all((0..3).map(|_| Process::serve(&config))).await;
    let in_service = std::array::from_fn(|n| RwLock::new(replicas[n].public));
    let fleet = Fleet { rig, sites, in_service, killed: RefCell::default(), served: Cell::new(0) };

    let trouble = async {
        let started = Instant::now();
        let cluster = fleet.rig.cluster();
        fleet.pass_refreshes(2).await;
        fleet.killed.borrow_mut().push(replicas[0].public);
        replicas[0].kill();
        for (n, replica) in replicas.iter_mut().enumerate() {
            let mut place = fleet.in_service[n].write().await;
            if n > 0 {
                assert_eq!(replica.terminate().await, Some(0));
            }
            fleet.pass_refreshes(1).await;
            *replica = Process::serve(&config).await;
            *place = replica.public;
            fleet.killed.take();
            join_all(fleet.sites.iter().map(|site| fleet.request(*place, site))).await;
        }
        let each = fleet.rig.sim.calls(Endpoint::Renewal) as f64 / f64::from(SITES);
        // One replica alone would renew a token after two thirds of its fresh life at the earliest.
        let alone = 1.0 + started.elapsed().div_duration_f64((LIFE - MIN_LIFE) * 2 / 3);
        println!("{each:.2} refreshes for each installation in {:.1?}", started.elapsed());
        assert!(each <= alone + 0.5);

        cluster.stop();
        fleet.pass_refreshes(3).await;
        cluster.resume();
        fleet.pass_refreshes(3).await;
        for replica in &replicas {
            let ready = || fleet.rig.http.get(format!("http://{}/readyz", replica.internal.unwrap()));
            eventually(async || ready().fetch().await.json()["status"] == "ok").await;
        }
    };
    tokio::select! {
        () = trouble => println!("{} requests served", fleet.served.get()),
        _ = join_all((0..6).map(|client| fleet.load(client % 3))) => {}
    }
}

impl Fleet {
    /// Lets the load run until there have been this many more refreshes for each installation.
    async fn pass_refreshes(&self, each: u32) {
        let sim = &self.rig.sim;
        soon(sim.wait_for_calls(Endpoint::Renewal, sim.calls(Endpoint::Renewal) + u64::from(each * SITES)))
            .await;
    }

    async fn load(&self, replica: usize) {
        let mut pace = tokio::time::interval(Duration::from_millis(5));
        for site in self.sites.iter().cycle() {
            pace.tick().await;
            let address = self.in_service[replica].read().await;
            self.request(*address, site).await;
        }
    }

    async fn request(&self, replica: SocketAddr, site: &str) {
        let sim = &self.rig.sim;
        let asked_at = self.rig.sim.now();
        let url = format!("http://{replica}{}", self.rig.signed("/", site, Role::Owner));
        match async { self.rig.http.get(url).send().await?.error_for_status()?.json::<Seen>().await }.await {
            Ok(seen) => {
                let token = sim.inspect_token(seen.header("authorization").unwrap()).unwrap();
                assert!(token.instance_id == site && token.expires_at >= asked_at + 5 * SECOND);
                self.served.set(self.served.get() + 1);
            }
            Err(error) => assert!(self.killed.borrow().contains(&replica), "{error:?}"),
        }
    }
}
