//! CPU per request beside other proxies. All run at the same time on the same core, each under a
//! load of its own, so whatever else the machine is doing weighs on them alike.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use wixgate::sim::{self, Role, Subject};

use crate::backend::SITE;
use crate::client::{Client, Protocol};
use crate::load::Load;
use crate::process::{Cores, Process};
use crate::report::{Report, Row};
use crate::testbed::{GatewayFolder, TLS, Testbed};
use crate::work::{Kind, Work};
use crate::{Options, Result, bare};

const PLAIN_NGINX: &str = "plain nginx";
const WRK: &str = "/usr/bin/wrk";
const NGINX: &str = "/usr/sbin/nginx";
const LUA: &str = "/usr/lib/nginx/modules/ngx_http_lua_module.so";
const HAPROXY: &str = "/usr/sbin/haproxy";

struct Proxy {
    name: &'static str,
    process: Process,
    folder: GatewayFolder,
}

impl Proxy {
    /// Whether it adds the first installation's token to every request.
    fn has_one_token(&self) -> bool {
        [PLAIN_NGINX, bare::NAME].contains(&self.name)
    }
}

pub fn is_possible() -> bool {
    [WRK, NGINX].iter().all(|program| Path::new(program).exists())
}

pub async fn run(options: &Options, cores: &Cores, report: &mut Report) -> Result {
    if !is_possible() || options.workers > 1 {
        return Err("it needs one worker, and Debian's wrk and nginx-light".into());
    }
    let testbed = Testbed::new(options, sim::Options::default()).await?;
    let sites = options.installations;
    let mut proxies = vec![peer(&testbed, cores, PLAIN_NGINX, include_str!("peers/nginx.conf")).await?];
    let folder = testbed.folder("")?;
    let mut command = bare::command(&testbed, folder.public)?;
    let process = Process::start(&mut command, folder.public, &folder.file("log"), cores).await?;
    proxies.push(Proxy { name: bare::NAME, process, folder });
    for (name, settings, stored) in [
        ("wixgate", "", sites),
        ("wixgate, access log on", "log.access = true", sites),
        ("wixgate, 1,000,000 stored", "", sites.max(1_000_000)),
    ] {
        let folder = testbed.folder(settings)?;
        testbed.import(&folder, stored)?;
        proxies.push(Proxy { name, process: folder.run(cores).await?, folder });
    }
    for (name, needs, config) in [
        ("nginx with Lua", LUA, include_str!("peers/nginx-lua.conf")),
        ("HAProxy", HAPROXY, include_str!("peers/haproxy.cfg")),
    ] {
        if Path::new(needs).exists() {
            proxies.push(peer(&testbed, cores, name, config).await?);
        }
    }
    for proxy in &proxies[2..] {
        assert_verifies(&testbed, proxy).await?;
    }

    // wrk alone, as a check on the `warm` scenario's own generator.
    let mut row = Row::named("warm, by wrk".into());
    let started = Instant::now();
    let (requests, cpu) = round(&testbed, &proxies[2..3], "/api")?[0];
    row.set_speed(requests / started.elapsed().as_secs_f64(), cpu);
    report.add(row);

    for (group, path, proxies) in [
        ("Small replies", "/api", &proxies[..]),
        ("Small replies, three proxies", "/api", &proxies[..3]),
        ("64 KiB replies, three proxies", "/large", &proxies[..3]),
    ] {
        let rounds =
            (0..=options.rounds).map(|_| round(&testbed, proxies, path)).collect::<Result<Vec<_>>>()?;
        for (n, proxy) in proxies.iter().enumerate() {
            // The first round only warms up.
            let pairs: Vec<_> = rounds[1..].iter().map(|round| (round[n].1, round[0].1)).collect();
            report.compare(group, proxy.name, &pairs);
        }
    }
    let mut pairs =
        vec![("Mixed requests, not trained on", Kind::Mixed, Protocol::Plain, [&proxies[0], &proxies[2]])];

    let folder = testbed.folder(TLS)?;
    testbed.import(&folder, sites)?;
    let with_tls = [
        peer(&testbed, cores, PLAIN_NGINX, include_str!("peers/nginx-tls.conf")).await?,
        Proxy { name: "wixgate", process: folder.run(cores).await?, folder },
    ];
    pairs.extend([
        ("TLS with HTTP/1.1", Kind::Instance, Protocol::TlsHttp1, with_tls.each_ref()),
        ("TLS with HTTP/2", Kind::Instance, Protocol::TlsHttp2, with_tls.each_ref()),
        ("A new TLS connection", Kind::Instance, Protocol::TlsHandshakes, with_tls.each_ref()),
        ("A new TLS connection, resumed", Kind::Instance, Protocol::TlsResumptions, with_tls.each_ref()),
    ]);
    for (group, kind, protocol, pair) in pairs {
        let rounds = rounds_under_own_load(&testbed, kind, protocol, pair).await?;
        for (n, proxy) in pair.iter().enumerate() {
            report.compare(
                group,
                proxy.name,
                &rounds.iter().map(|round| (round[n], round[0])).collect::<Vec<_>>(),
            );
        }
    }
    Ok(())
}

/// Each round's CPU per request for two proxies. This is for loads that wrk cannot make.
async fn rounds_under_own_load(
    testbed: &Testbed<'_>,
    kind: Kind,
    protocol: Protocol,
    pair: [&Proxy; 2],
) -> Result<Vec<[Duration; 2]>> {
    let options = testbed.options;
    let warmed_up = async |proxy: &Proxy| -> Result<Load> {
        let mut work = Work::new(kind, &testbed.sim, options.installations, options.installations)?;
        if proxy.has_one_token() {
            work.expect_first_token()?;
        }
        let mut load = Load::new(work, testbed.clients(protocol, proxy.process.address).await?);
        load.once().await.map(|()| load)
    };
    let measure = async |proxy: &Proxy, load: &mut Load| -> Result<Duration> {
        let before = proxy.process.cpu()?;
        let done = load.full_speed(options.seconds, u64::MAX).await?;
        if load.errors > 0 || done == 0 {
            return Err(format!("{}: {} requests failed", proxy.name, load.errors).into());
        }
        Ok((proxy.process.cpu()? - before).div_f64(done as f64))
    };
    let mut first = warmed_up(pair[0]).await?;
    let mut second = warmed_up(pair[1]).await?;
    let mut rounds = Vec::new();
    for _ in 0..options.rounds {
        rounds.push(tokio::try_join!(measure(pair[0], &mut first), measure(pair[1], &mut second))?.into());
    }
    testbed.backend.served().map(|_| rounds)
}

/// Peers get a map of tokens that is never refreshed, and so do less than the gateway.
async fn peer(testbed: &Testbed<'_>, cores: &Cores, name: &'static str, config: &str) -> Result<Proxy> {
    let Testbed { sim, backend, options, .. } = testbed;
    let folder = testbed.folder("")?;
    let token = |n| sim.frontend_token(&sim.bulk_id(n), Subject::App);
    let tokens = (0..options.installations).map(|n| format!("{} {}\n", sim.bulk_id(n), token(n)));
    fs::write(folder.file("tokens.map"), tokens.collect::<String>())?;
    let config = config
        .replace("@LISTEN@", &folder.public.to_string())
        .replace("@BACKEND@", &backend.address.to_string())
        .replace("@APP@", sim.app_id())
        .replace("@SECRET@", sim.app_secret())
        .replace("@TOKEN@", &token(0));
    fs::write(folder.file("peer.conf"), config)?;
    fs::write(
        folder.file("nginx-http.conf"),
        include_str!("peers/nginx-http.conf").replace("@BACKEND@", &backend.address.to_string()),
    )?;
    let mut command = Command::new(if name == "HAProxy" { HAPROXY } else { NGINX });
    if name == "HAProxy" {
        command.args(["-db", "-f", "peer.conf"]);
    } else {
        command.args([
            "-c",
            "peer.conf",
            "-g",
            "daemon off; master_process off; pid pid; error_log stderr;",
            "-p",
        ]);
        command.arg(folder.file(""));
    }
    let process =
        Process::start(command.current_dir(folder.file("")), folder.public, &folder.file("log"), cores)
            .await?;
    Ok(Proxy { name, process, folder })
}

/// Every installation gets its own token, and neither a forged instance nor a visitor gets in.
async fn assert_verifies(Testbed { sim, options, .. }: &Testbed<'_>, proxy: &Proxy) -> Result {
    let work = Work::new(Kind::Instance, sim, options.installations, options.installations)?;
    let mut load = Load::new(work, Client::connect(proxy.process.address, 8).await?);
    load.once().await.map_err(|error| format!("{}: {error}", proxy.name))?;
    let site = sim.bulk_id(0);
    let forged = sim.sign_instance(&sim.instance_claims(&site, Role::Owner), "another secret");
    for (instance, client) in
        [forged, sim.signed_instance(&site, Role::Visitor)].iter().zip(&mut load.clients)
    {
        let request = http::Request::get(format!("/api?instance={instance}")).header("host", "app");
        if !client.send(request.body(bytes::Bytes::new())?).await?.0.status.is_client_error() {
            return Err(format!("{} let a stranger in", proxy.name).into());
        }
    }
    Ok(())
}

/// For each proxy, how many requests it served, and its CPU for each.
fn round(
    Testbed { sim, backend, options, .. }: &Testbed<'_>,
    proxies: &[Proxy],
    path: &str,
) -> Result<Vec<(f64, Duration)>> {
    let mut commands = Vec::new();
    for proxy in proxies {
        let lines = (0..options.installations).map(|n| {
            let site = sim.bulk_id(if proxy.has_one_token() { 0 } else { n });
            format!("{path}?instance={} {SITE} {site}\n", sim.signed_instance(&sim.bulk_id(n), Role::Owner))
        });
        fs::write(proxy.folder.file("requests"), lines.collect::<String>())?;
        fs::write(proxy.folder.file("wrk.lua"), include_str!("peers/wrk.lua"))?;
        let mut wrk = Command::new(WRK);
        wrk.args(["-t1", "-s", "wrk.lua", "--timeout", "10s", &format!("-c{}", options.connections)]);
        wrk.args([
            format!("-d{}s", options.seconds.as_secs().max(1)),
            format!("http://{}", proxy.process.address),
        ]);
        wrk.current_dir(proxy.folder.file("")).stdout(Stdio::piped());
        commands.push((wrk, proxy.process.cpu()?));
    }
    let running =
        commands.iter_mut().map(|(wrk, cpu)| Ok((wrk.spawn()?, *cpu))).collect::<Result<Vec<_>>>()?;
    let measure = |(proxy, (wrk, cpu)): (&Proxy, (std::process::Child, Duration))| {
        let output = String::from_utf8(wrk.wait_with_output()?.stdout)?;
        let requests = output.lines().find_map(|line| line.strip_prefix("errors 0 requests ")?.parse().ok());
        let requests: f64 =
            requests.filter(|count| *count > 0.0).ok_or(format!("{}: {output}", proxy.name))?;
        Ok((requests, (proxy.process.cpu()? - cpu).div_f64(requests)))
    };
    let measured = proxies.iter().zip(running).map(measure).collect();
    backend.served().and(measured)
}
