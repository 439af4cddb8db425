//! The scenarios, and the runs that each is made of.

use std::time::{Duration, Instant};

use clap::ValueEnum;
use wixgate::sim::{self, Endpoint};

use crate::client::{Client, Protocol};
use crate::cluster::Cluster;
use crate::load::Load;
use crate::process::{Cores, Process};
use crate::report::Row;
use crate::testbed::{GatewayFolder, TLS, Testbed};
use crate::work::{Kind, Work};
use crate::{Options, Result};

const IDLE: u32 = 10_000;
/// With `min_life` at 6 s, each token is renewed every 5 to 6 s.
const SHORT_LIFE: Duration = Duration::from_secs(14);
const WIX_LATENCY: Duration = Duration::from_millis(200);
pub const MISSES: &str = "wixgate_token_cache_lookups_total{result=\"miss\"}";

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Scenario {
    /// No gateway: the latency of the load and the backend alone
    Direct,
    /// A signed instance whose token is in memory, and a small reply
    Warm,
    /// A dashboard page's own request, with a browser's headers, and a chunked reply with a framework's
    Browser,
    /// `browser`, on a later page whose URL has a session
    Session,
    /// `warm`, on a route that asks for a paid plan
    Plan,
    /// A tag with a key
    Tag,
    /// A frontend token that has been checked
    Frontend,
    /// 64 KiB replies
    Large,
    /// 4 KiB request bodies
    Post,
    /// TLS with HTTP/1.1
    Tls,
    /// TLS with HTTP/2, eight streams to a connection
    Http2,
    /// A new TLS connection for each request
    Handshakes,
    /// Other methods, statuses and carriers of the credential. Releases are not trained on it
    Mixed,
    /// Tokens that last seconds, and a Wix that takes 200 ms
    Expiry,
    /// A new process, where every request reads the store and asks Wix
    Cold,
    /// `cold`, while each flush to the disk takes 3 s, if strace is installed
    ColdStalled,
    /// Whole installs, each of two requests
    Installs,
    /// Webhooks, queued and delivered
    Webhooks,
    /// `warm`, beside 10,000 idle connections
    Idle,
    /// `warm`, with 100,000 installations stored
    #[value(name = "stored-100k")]
    Stored100k,
    /// `warm`, with 1,000,000 installations stored
    #[value(name = "stored-1m")]
    Stored1m,
    /// `warm` on PostgreSQL, if that is installed
    Postgres,
    /// `cold` on PostgreSQL, if that is installed
    PostgresCold,
    /// What an owner waits for on opening a dashboard, with Wix 100 ms away
    Opening,
    /// CPU per request beside nginx, a bare hyper proxy and HAProxy, if wrk and nginx are installed
    Compare,
    /// The latency and CPU added in front of examples/express, if its packages are installed
    Express,
    /// Instructions for each request of `warm`, `plan`, `browser` and `session`, if valgrind is installed
    Instructions,
    /// A day of token churn on a fast clock, for the size of sled's files
    Day,
}

impl Scenario {
    pub fn chosen(named: &[Self]) -> Vec<Self> {
        if !named.is_empty() {
            return named.to_vec();
        }
        let possible = |scenario: &Self| match scenario {
            Self::Postgres | Self::PostgresCold => Cluster::is_installed(),
            Self::Express => crate::express::is_possible(),
            Self::ColdStalled => crate::stalls::is_possible(),
            Self::Compare => crate::compare::is_possible(),
            Self::Instructions => crate::instructions::is_possible(),
            _ => true,
        };
        let (all, left_out): (Vec<_>, Vec<_>) = Self::value_variants().iter().copied().partition(possible);
        left_out.iter().for_each(|scenario| {
            eprintln!("{} is left out: it needs a program that is not installed", scenario.name())
        });
        all.into_iter().filter(|scenario| *scenario != Self::Day).collect()
    }

    pub fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
    }

    pub async fn run(self, options: &Options, cores: &Cores) -> Result<Row> {
        let mut row = Row::named(self.name());
        let mut wix = sim::Options::default();
        let mut settings = self.settings().to_owned();
        let cluster = matches!(self, Self::Postgres | Self::PostgresCold).then(Cluster::start);
        if let Some(cluster) = &cluster {
            settings = format!("store.url = '{}'", cluster.url());
        } else if self == Self::Expiry {
            wix.legacy_token_life = SHORT_LIFE;
            settings = format!("tokens = {{ lifetime = '{SHORT_LIFE:?}', min_life = '6s' }}");
        }
        let testbed = Testbed::new(options, wix).await?;
        let folder = testbed.folder(&settings)?;
        let sites =
            if self.is_cold() { self.fresh_requests(options).unwrap_or(1) } else { options.installations };
        let import = testbed.import(&folder, self.stored().max(sites))?;

        let started = Instant::now();
        let gateway = folder.run(cores).await?;
        folder.metric(MISSES).await?;
        if self == Self::Warm || self.stored() > 0 {
            row.note("start_s", started.elapsed().as_secs_f64());
            row.note("at_rest_mib", gateway.mib("VmRSS")?);
        }
        let mut load = self.load(&testbed, &folder, sites).await?;
        if self.fresh_requests(options).is_none() && self != Self::Installs {
            load.once().await?;
        }

        let misses = folder.metric(MISSES).await?;
        let resident = gateway.mib("VmRSS")?;
        let _idle = if self == Self::Idle { idle_connections(&testbed, &folder).await? } else { Vec::new() };
        if self == Self::Expiry {
            testbed.sim.on(Endpoint::Renewal).delay(WIX_LATENCY);
            // Until the renewals are under way.
            load.full_speed(SHORT_LIFE / 2, u64::MAX).await?;
        }
        self.measure(&testbed, cores, &gateway, &mut load, &mut row).await?;
        match self {
            Self::Expiry => row.note("requests_that_waited", folder.metric(MISSES).await? - misses),
            Self::Idle if folder.metric("wixgate_connections").await? < f64::from(IDLE) => {
                return Err("the idle connections were closed; use fewer --seconds".into());
            }
            Self::Idle => {
                row.note("kib_per_idle", (gateway.mib("VmRSS")? - resident) * 1024.0 / f64::from(IDLE))
            }
            Self::Stored100k | Self::Stored1m => {
                row.note("import_s", import.as_secs_f64());
                row.note("peak_mib", gateway.mib("VmHWM")?);
                row.note("disk_mib", folder.store_mib()?);
            }
            _ => {}
        }
        Ok(row)
    }

    /// The lines that the scenario adds to the config, if they are the same in every run.
    pub fn settings(self) -> &'static str {
        match self {
            Self::Tls | Self::Http2 | Self::Handshakes => TLS,
            Self::Session => "session.enabled = true",
            Self::Plan => "[[route]]\npath = '/'\naccess = 'admin'\nplans = ['pro', 'business']",
            _ => "",
        }
    }

    /// Makes the requests for the first `sites` installations, and connects to the gateway.
    pub async fn load(self, testbed: &Testbed<'_>, folder: &GatewayFolder, sites: u32) -> Result<Load> {
        let Testbed { sim, options, .. } = testbed;
        if self == Self::Plan {
            (0..sites).for_each(|n| sim.set_plan(&sim.bulk_id(n), Some("business")));
        }
        let mut work = Work::new(self.kind(), sim, sites, self.fresh_requests(options).unwrap_or(sites))?;
        if self == Self::Session {
            work.begin_sessions(&mut Client::connect(folder.public, 1).await?[0]).await?;
        }
        Ok(Load::new(work, testbed.clients(self.protocol(), folder.public).await?))
    }

    async fn measure(
        self,
        testbed: &Testbed<'_>,
        cores: &Cores,
        gateway: &Process,
        load: &mut Load,
        row: &mut Row,
    ) -> Result {
        let Testbed { sim, backend, options, .. } = testbed;
        let most = self.fresh_requests(options).map_or(u64::MAX, |count| u64::from(count / 2));
        let calls = sim.calls(Endpoint::Any);
        let served = backend.served()?;
        let cpu = gateway.cpu()?;
        let started = Instant::now();
        let done = load.full_speed(options.seconds, most).await?;
        if self == Self::Webhooks {
            until_delivered(testbed, served + done).await?;
        }
        let speed = done as f64 / started.elapsed().as_secs_f64();
        row.set_speed(speed, (gateway.cpu()? - cpu).div_f64(done.max(1) as f64));

        let rate = f64::from(options.rate).min(speed / 2.0).max(1.0);
        let timed =
            load.time(cores, rate, most.min((rate * options.seconds.as_secs_f64()) as u64), row).await?;
        if self != Self::Installs {
            until_delivered(testbed, served + done + timed).await?;
        }
        row.wix_calls = sim.calls(Endpoint::Any) - calls;
        row.set_resident(gateway.mib("VmRSS")?);
        Ok(())
    }

    fn kind(self) -> Kind {
        match self {
            Self::Browser | Self::Session => Kind::Browser,
            Self::Tag => Kind::Tag,
            Self::Frontend => Kind::Frontend,
            Self::Large => Kind::Large,
            Self::Post => Kind::Post,
            Self::Mixed => Kind::Mixed,
            Self::Installs => Kind::Install,
            Self::Webhooks => Kind::Webhook,
            _ => Kind::Instance,
        }
    }

    fn protocol(self) -> Protocol {
        match self {
            Self::Tls => Protocol::TlsHttp1,
            Self::Http2 => Protocol::TlsHttp2,
            Self::Handshakes => Protocol::TlsHandshakes,
            _ => Protocol::Plain,
        }
    }

    fn stored(self) -> u32 {
        match self {
            Self::Stored100k => 100_000,
            Self::Stored1m => 1_000_000,
            _ => 0,
        }
    }

    fn is_cold(self) -> bool {
        matches!(self, Self::Cold | Self::PostgresCold)
    }

    /// How many requests to make, where none may be sent twice.
    fn fresh_requests(self, options: &Options) -> Option<u32> {
        (self.is_cold() || self == Self::Webhooks).then_some((options.seconds.as_secs_f64() * 4000.0) as u32)
    }
}

pub async fn direct(options: &Options, cores: &Cores) -> Result<Row> {
    let testbed = Testbed::new(options, sim::Options::default()).await?;
    let mut row = Row::named("direct".into());
    let work = Work::new(Kind::Direct, &testbed.sim, options.installations, options.installations)?;
    let mut load = Load::new(work, Client::connect(testbed.backend.address, options.connections).await?);
    load.once().await?;
    let rate = f64::from(options.rate);
    load.time(cores, rate, (rate * options.seconds.as_secs_f64()) as u64, &mut row).await?;
    testbed.backend.served().map(|_| row)
}

/// Each has served a request, as a browser's would have.
async fn idle_connections(testbed: &Testbed<'_>, folder: &GatewayFolder) -> Result<Vec<Client>> {
    let work = Work::new(Kind::Instance, &testbed.sim, 1, 1)?;
    let mut idle = Vec::new();
    let mut pace = tokio::time::interval(Duration::from_millis(10));
    while idle.len() < IDLE as usize {
        pace.tick().await;
        for mut client in Client::connect(folder.public, 20).await? {
            work.perform(&mut client).await?;
            idle.push(client);
        }
    }
    Ok(idle)
}

async fn until_delivered(testbed: &Testbed<'_>, count: u64) -> Result {
    let deadline = Instant::now() + Duration::from_secs(60);
    while testbed.backend.served()? < count {
        if Instant::now() > deadline {
            return Err("a request that was answered never reached the backend".into());
        }
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    Ok(())
}
