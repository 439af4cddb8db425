//! Faults at random, several at once, under installs and webhooks. After each round they are all lifted,
//! and the gateway must recover by itself with all that it has confirmed.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashSet};
use std::net::SocketAddr;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use rustix::process::Signal;
use serde_json::{Value, json};
use wixgate::sim::Endpoint;

use super::files::rounds;
use super::stalls::Injection;
use super::{HOOK, NO_LIMITS};
use crate::harness::*;

/// Each fault begins once in a round, in a seeded order. After each, an earlier one may end.
const FAULTS: [Fault; 7] = [
    Fault::FullDisk,
    Fault::FailedWrites,
    Fault::FailedSyncs,
    Fault::Stall,
    Fault::Kill,
    Fault::WixDown,
    Fault::BackendDown,
];
/// Longer than the gateway waits for a write.
const LONG_STALL: Duration = Duration::from_secs(6);
/// The pause between one client's requests.
const PACE: Duration = Duration::from_millis(40);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    FullDisk,
    FailedWrites,
    FailedSyncs,
    Stall,
    Kill,
    WixDown,
    BackendDown,
}

#[tokio::test]
#[ignore = "needs strace, and unshare for a small disk of its own"]
async fn after_faults_mixed_at_random_the_gateway_recovers_with_all_that_it_confirmed() {
    let toml = format!("{NO_LIMITS}[store]\npath = 'disk/store'\n{}", HOOK.replace("none", "queue"));
    let rig = Rig::stopped(Store::Sled, &toml).await;
    let mut random = fastrand::Rng::with_seed(rounds("WIXGATE_FAULT_SEED", 23));
    let clients = Clients::new(&rig);
    let mut host = Host::new(&rig, &clients).await;
    host.recover().await;
    let rounds = rounds("WIXGATE_FAULT_ROUNDS", 2);
    for round in 1..=rounds {
        let is_over = Cell::new(false);
        tokio::join!(clients.call_until(&is_over), async {
            host.mix_faults(&mut random).await;
            is_over.set(true);
        });
        host.recover().await;
        host.assert_nothing_is_lost().await;
        println!("round {round}: {:?}", clients.outcomes.borrow());
    }
    let outcomes = clients.outcomes.borrow();
    assert!(outcomes.contains_key(&("install", Some(503))) && outcomes.contains_key(&("webhook", Some(503))));
    println!(
        "{} faults, {} confirmed installs, {} accepted webhooks",
        rounds * FAULTS.len() as u64,
        clients.installed.borrow().len(),
        clients.accepted.borrow().len()
    );
}

/// Owners who install, and Wix with its webhooks. They remember what the gateway confirmed.
struct Clients<'r> {
    rig: &'r Rig,
    gateway: Cell<SocketAddr>,
    installed: RefCell<Vec<String>>,
    accepted: RefCell<Vec<String>>,
    /// How often each kind of call got each status, or no reply.
    outcomes: RefCell<BTreeMap<(&'static str, Option<u16>), u64>>,
}

impl<'r> Clients<'r> {
    fn new(rig: &'r Rig) -> Self {
        Self {
            rig,
            gateway: Cell::new(([127, 0, 0, 1], 0).into()),
            installed: RefCell::default(),
            accepted: RefCell::default(),
            outcomes: RefCell::default(),
        }
    }

    async fn call_until(&self, is_over: &Cell<bool>) {
        let client = async |installs: bool| {
            let mut pace = tokio::time::interval(PACE);
            pace.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
            while !is_over.get() {
                pace.tick().await;
                let _ = if installs { self.install().await } else { self.send_webhook().await };
            }
        };
        soon(join_all([true, true, false, false, false].map(client))).await;
    }

    fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.gateway.get())
    }

    /// Whether the gateway answered with `success`.
    async fn call(&self, kind: &'static str, request: reqwest::RequestBuilder, success: u16) -> bool {
        let status = request.send().await.ok().map(|reply| reply.status().as_u16());
        *self.outcomes.borrow_mut().entry((kind, status)).or_default() += 1;
        status == Some(success)
    }

    async fn install(&self) -> bool {
        let Ok(installer) = self.rig.http.get(self.url("/_wix/install")).send().await else { return false };
        let site = self.rig.sim.new_site();
        let callback =
            self.rig.sim.consent(installer.headers()["location"].to_str().unwrap(), &site).unwrap();
        let callback = self.rig.http.get(callback.replace(PUBLIC_URL, &self.url("")));
        let confirmed = self.call("install", callback, 302).await;
        self.installed.borrow_mut().extend(confirmed.then_some(site));
        confirmed
    }

    /// Sends about 5 KB, for the site that was installed last.
    async fn send_webhook(&self) -> bool {
        let site = self.installed.borrow().last().unwrap().clone();
        let id = uuid::Uuid::from_u128(fastrand::u128(..)).to_string();
        let event = json!({"id": id, "slug": "created", "text": "x".repeat(3000)});
        let body = self.rig.sim.webhook_jwt(&site, "contact_created", &event);
        let accepted = self.call("webhook", self.rig.http.post(self.url("/hook")).body(body), 200).await;
        self.accepted.borrow_mut().extend(accepted.then_some(id));
        accepted
    }
}

/// The gateway's machine: a small disk that outlasts the gateway, and a supervisor that starts the
/// gateway again after a kill.
struct Host<'r> {
    rig: &'r Rig,
    clients: &'r Clients<'r>,
    /// strace can inject only one fault at a time.
    injection: Option<(Fault, Injection)>,
    /// `None` while it cannot start, which is allowed on a full disk.
    gateway: Option<Process>,
    active: Vec<Fault>,
    /// The ids of the events that the backend has taken.
    delivered: Arc<Mutex<HashSet<String>>>,
    /// The id of the process in whose namespace the disk is mounted.
    namespace: String,
    _mount: Program,
}

impl<'r> Host<'r> {
    async fn new(rig: &'r Rig, clients: &'r Clients<'r>) -> Self {
        let script =
            "mkdir disk && mount -t tmpfs -o size=256m tmpfs disk && echo mounted $$ && exec sleep 7200";
        let mut unshare = Command::new("unshare");
        let mut mount =
            Program::start(unshare.args(["-rm", "sh", "-c", script]).current_dir(rig.directory.path()));
        let mut host = Self {
            rig,
            clients,
            injection: None,
            gateway: None,
            active: Vec::new(),
            delivered: Arc::default(),
            namespace: mount.said("mounted ").await,
            _mount: mount,
        };
        host.end(Fault::BackendDown).await;
        host
    }

    async fn mix_faults(&mut self, random: &mut fastrand::Rng) {
        let mut faults = FAULTS;
        random.shuffle(&mut faults);
        for fault in faults {
            // These pauses are how long the faults last, and the calm between them.
            tokio::time::sleep(Duration::from_millis(random.u64(50..1500))).await;
            self.begin(fault, random).await;
            let is_long = fault == Fault::Stall && random.u8(..4) == 0;
            tokio::time::sleep(if is_long { LONG_STALL } else { Duration::from_millis(random.u64(20..700)) })
                .await;
            while !self.active.is_empty() && random.u8(..5) < 3 {
                self.end(self.active[random.usize(..self.active.len())]).await;
            }
        }
        while let Some(&fault) = self.active.last() {
            self.end(fault).await;
        }
    }

    async fn begin(&mut self, fault: Fault, random: &mut fastrand::Rng) {
        println!("{fault:?} begins, beside {:?}", self.active);
        // The same is drawn in any state, so that a seed gives one sequence of faults.
        let room = random.choice([0, 100_000, 5 << 20]).unwrap();
        let file = random.choice(["journal", "sled/db", "tokens/db"]).unwrap();
        let error = format!("error=EIO:when=1+{}", random.choice([1, 3]).unwrap());
        self.active.push(fault);
        match fault {
            Fault::FullDisk => {
                let filler = std::fs::File::create(self.filler()).unwrap();
                // The gateway may take some of the space meanwhile.
                while let Some(length) = self.free_space().checked_sub(room).filter(|length| *length > 0)
                    && rustix::fs::fallocate(&filler, rustix::fs::FallocateFlags::empty(), 0, length).is_err()
                {
                }
            }
            Fault::FailedWrites => {
                let file = self.rig.directory.path().join("disk/store").join(file).display().to_string();
                self.inject(fault, "write,writev,pwrite64", &error, &["-f", "-P", &file]).await
            }
            Fault::FailedSyncs => self.inject(fault, "fsync,fdatasync", &error, &["-f"]).await,
            Fault::Stall => self.inject(fault, "fsync,fdatasync", "delay_enter=150s", &["-f"]).await,
            Fault::Kill => {
                self.gateway.iter().for_each(|gateway| gateway.signal(Signal::KILL));
                self.injection = None;
                self.gateway = None;
                self.end(fault).await;
            }
            Fault::WixDown => self.rig.sim.on(Endpoint::Any).fail(wixgate::sim::Fault::Status(503)),
            Fault::BackendDown => self.rig.backend.set_status(500),
        }
    }

    async fn inject(&mut self, fault: Fault, calls: &str, effect: &str, options: &[&str]) {
        self.injection = None;
        if let Some(gateway) = &self.gateway {
            let options = [options, &["-o", "/dev/null"]].concat();
            self.injection = Some((fault, Injection::start(gateway.id(), calls, effect, &options).await));
        }
    }

    async fn end(&mut self, fault: Fault) {
        self.active.retain(|active| *active != fault);
        match fault {
            Fault::FullDisk => std::fs::remove_file(self.filler()).unwrap(),
            Fault::FailedWrites | Fault::FailedSyncs | Fault::Stall => {
                self.injection.take_if(|(injected, _)| *injected == fault);
            }
            Fault::Kill => {}
            Fault::WixDown => self.rig.sim.clear_faults(),
            Fault::BackendDown => {
                let delivered = self.delivered.clone();
                self.rig.backend.set_rule(move |seen| {
                    delivered.lock().extend(seen.header("x-wixgate-event-id").map(str::to_owned));
                    Some(http::Response::builder())
                });
            }
        }
        if self.gateway.is_none() {
            match Process::try_serve_by(&mut self.command(&["run"])).await {
                Ok(gateway) => self.clients.gateway.set(self.gateway.insert(gateway).public),
                Err(log) => assert!(self.active.contains(&Fault::FullDisk), "it does not start:\n{log}"),
            }
        }
    }

    /// Waits until installs and webhooks work, and every job is done. Nothing is restarted for that.
    async fn recover(&self) {
        let Clients { installed, accepted, .. } = self.clients;
        eventually(async || self.clients.install().await).await;
        eventually(async || self.clients.send_webhook().await).await;
        eventually(async || accepted.borrow().iter().all(|id| self.delivered.lock().contains(id))).await;
        eventually(async || installed.borrow().iter().all(|site| self.rig.sim.is_finished(site))).await;
    }

    async fn assert_nothing_is_lost(&self) {
        let export = self.output(&["export"]).await;
        let lines = export.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
        let with_token: HashSet<_> = lines
            .filter(|line| line["refresh_token"].is_string())
            .filter_map(|line| Some(line["instance_id"].as_str()?.to_owned()))
            .collect();
        let installed = self.clients.installed.borrow().clone();
        assert_eq!(installed.iter().find(|site| !with_token.contains(*site)), None);
        assert!(self.output(&["store", "verify"]).await.contains("The store is whole"));
        let site = installed.last().unwrap();
        self.rig.assert_token(&self.rig.open_at(self.clients.gateway.get(), site).await.seen(), site);
    }

    /// The binary, in the namespace that has the disk.
    fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new("nsenter");
        command
            .args(["-U", "-m", "-w", "-t", &self.namespace, "--preserve-credentials", Process::BINARY])
            .args(arguments);
        command
    }

    async fn output(&self, arguments: &[&str]) -> String {
        let output = soon(tokio::process::Command::from(self.command(arguments)).output()).await.unwrap();
        let stdout = String::from_utf8(output.stdout).unwrap();
        assert!(output.status.success(), "{}{stdout:.2000}", String::from_utf8_lossy(&output.stderr));
        stdout
    }

    fn filler(&self) -> String {
        format!("/proc/{}/cwd/disk/filler", self.namespace)
    }

    fn free_space(&self) -> u64 {
        let disk = rustix::fs::statvfs(self.filler()).unwrap();
        disk.f_bavail * disk.f_frsize
    }
}
