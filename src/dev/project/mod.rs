//! `wixgate dev`: the user's own config and app, against the simulator, on loopback.
//!
//! `folder` keeps what lasts between runs, `local_config` puts local values in place of the config's,
//! `simulator` tells the simulator about the gateway, `variables` lists what the app is given, and
//! `watch` reloads the config when it is saved.

mod folder;
mod local_config;
pub(super) mod simulator;
mod variables;
mod watch;

use std::ffi::OsString;
use std::io;
use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use self::folder::{Folder, Ports, Secrets};
pub(crate) use self::local_config::load as load_config;
use self::watch::Watcher;
use crate::child::{App, Port, Signals, listeners};
use crate::command::output::{cell, table};
use crate::command::{Failure, Outcome, settings};
use crate::config::{Config, text};
use crate::dev::intercept::intercept;
use crate::dev::sim::{self, Mocks, Sim};
use crate::server::{Launch, Predecessor, Server};
use crate::telemetry::log;
use crate::types::clock::Clock;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The gateway's port. The simulator, the internal listener and a proxy take the next three. 0 takes free ones
    #[arg(long, default_value_t = 8480, value_parser = clap::value_parser!(u16).range(..=65533))]
    port: u16,
    /// Where your app listens, in place of the config's backend.url
    #[arg(long, value_name = "URL")]
    backend: Option<String>,
    /// The page that the simulated dashboard opens first [default: a route named dashboard, or else /]
    #[arg(long, value_name = "PATH", value_parser = absolute_path)]
    dashboard_path: Option<String>,
    /// The mocks of Wix's APIs [default: wix-mocks, beside the config]
    #[arg(long, value_name = "FOLDER")]
    mocks: Option<PathBuf>,
    /// Your app's command. It runs as a child, with PORT and the local secrets in its environment
    #[arg(last = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

pub(crate) async fn dev(named: Option<&Path>, options: Options) -> Outcome {
    let signals = Signals::new()?;
    let file = settings::file(named);
    if named.is_some() && !file.is_file() {
        return Err(Failure::Usage(format!("there is no config file {}", file.display())));
    }
    let folder = Folder::beside(file);
    let (_lock, secrets) = folder.open()?;

    let clock = Clock::default();
    let listener = match simulator::bind_gateway(options.port) {
        Ok(listener) => listener,
        Err(error) => return Err(cannot_listen(options.port, &error).await),
    };
    let sim = start_simulator(file, &folder, &secrets, &options, &clock).await?;
    folder.save_ports(&ports(&listener, &sim, options.port)?)?;

    let mut watcher = Watcher::before_loading(file);
    let free_port = Port::reserve(0)?;
    let config = choose_backend(file, load_config(named)?, &options, &free_port)?;
    folder.save_store_config(&secrets, &config)?;
    log::start(config.log.level, config.log.json)?;
    simulator::register(&sim, &config, options.dashboard_path.as_deref());
    simulator::list_requests(&sim);
    if sim.has_no_sites() {
        sim.new_site();
    }

    let for_proxy = intercept(&sim, &folder.proxy_folder(), port_after(options.port, 3)).await;
    let for_proxy = for_proxy.map_err(|error| Failure::Failed(format!("cannot start the proxy: {error}")))?;
    let mut app = None;
    if !options.command.is_empty() {
        app.insert(App::new(&options.command, &config, free_port)?).take_address(Predecessor::none()).await?;
    }
    let launch = Launch { file: file.into(), config: config.clone(), clock, listener: Some(listener) };
    let server = Server::start(launch).await?;
    let internal = server.internal_address().ok_or_else(|| Failure::of("the internal listener is off"))?;
    let settings = variables::for_app(file, &secrets, &sim, internal);
    let variables = [settings.clone(), for_proxy].concat();
    folder.save_variables(&variables)?;
    print_summary(file, &folder, &config, &sim, &settings)?;

    let running = config.clone();
    let dashboard_path = options.dashboard_path.clone();
    let any_backend = options.backend.is_some();
    tokio::task::spawn_local(async move {
        watcher.reload_on_save(&sim, &running, dashboard_path.as_deref(), any_backend).await;
    });

    match app {
        Some(app) => app.serve(signals, server, &variables).await,
        None => signals.serve(server).await,
    }
}

async fn start_simulator(
    file: &Path,
    folder: &Folder,
    secrets: &Secrets,
    options: &Options,
    gateway_clock: &Clock,
) -> Outcome<Sim> {
    let mocks = match &options.mocks {
        Some(named) if !named.is_dir() => {
            return Err(Failure::Usage(format!("--mocks names {}, which is not a folder", named.display())));
        }
        named => named.clone().unwrap_or_else(|| file.with_file_name("wix-mocks")),
    };
    let port = port_after(options.port, 1);
    let gateway_clock = gateway_clock.clone();
    let decode = |bytes: &[u8]| text::decode(bytes).map_err(|error| error.to_string());
    let started = Sim::start(sim::Options {
        bind: (Ipv4Addr::LOCALHOST, port).into(),
        app_id: secrets.app_id.clone(),
        app_secret: secrets.app_secret.clone(),
        list_calls: true,
        keys: Some(secrets.simulator_keys.clone()),
        sites_file: Some(folder.sites_file()),
        mocks: Some(Mocks { folder: mocks, decode }),
        on_advance: Some(Arc::new(move |by| gateway_clock.advance(by))),
        ..sim::Options::default()
    });
    match started.await {
        Ok(sim) => Ok(sim),
        Err(error) if error.kind() == io::ErrorKind::InvalidData => Err(folder.damaged(error)),
        Err(error) => Err(cannot_listen(port, &error).await),
    }
}

/// Decides where the app is, and returns the config that says so.
fn choose_backend(file: &Path, config: Config, options: &Options, free_port: &Port) -> Outcome<Config> {
    let known = match &options.backend {
        Some(url) => Some(local_config::with_backend(file, &config, url)?),
        None => local_config::with_own_backend(file, &config),
    };
    match known {
        Some(config) => Ok(config),
        None if !options.command.is_empty() => {
            local_config::with_backend(file, &config, &format!("http://127.0.0.1:{}", free_port.number()))
        }
        None => Err(Failure::Usage(
            "the config names no backend on this machine. Give your app's command, as in \
             `wixgate dev -- npm start`, or its address, as in `--backend http://127.0.0.1:3000`"
                .into(),
        )),
    }
}

fn print_summary(
    file: &Path,
    folder: &Folder,
    config: &Config,
    sim: &Sim,
    variables: &[(String, String)],
) -> Outcome {
    let rows = |rows: Vec<(&str, String)>| {
        table(
            &rows.into_iter().map(|(label, value)| vec![format!("  {label}"), value]).collect::<Vec<_>>(),
            0,
        )
    };
    match config.source.without_file {
        true => {
            say!("There is no config.toml, so the gateway has its default settings. Wix is simulated.\n")?
        }
        false => say!("Running {} against a simulated Wix. Saving that file reloads it.\n", file.display())?,
    }
    rows(vec![
        ("Gateway", config.public("")),
        ("Your app", config.backend.target.to_string()),
        ("Installations", format!("wixgate installs list --config {}", folder.store_config_file().display())),
    ])?;
    say!("\nYour app's settings, which are also in {}:\n", folder.variables_file().display())?;
    let shown = |value: &str| match value == sim.public_key_pem() {
        true => format!("the text of {}", folder.public_key_file().display()),
        false => cell(&value.into()),
    };
    rows(variables.iter().map(|(name, value)| (name.as_str(), shown(value))).collect())?;
    say!(
        "\nThat file also has the variables that send its calls to https://www.wixapis.com to the simulator."
    )?;
    say!("\nTo install the app and try it, open {}/", sim.url())
}

fn ports(gateway: &TcpListener, sim: &Sim, first: u16) -> io::Result<Ports> {
    Ok(Ports { gateway: gateway.local_addr()?.port(), simulator: sim.port(), internal: port_after(first, 2) })
}

/// Port 0 asks for free ports throughout.
fn port_after(first: u16, steps: u16) -> u16 {
    if first == 0 { 0 } else { first.checked_add(steps).unwrap_or(0) }
}

async fn cannot_listen(port: u16, error: &io::Error) -> Failure {
    let cause = listeners::owner_of(port).await.map_or(error.to_string(), |owner| format!("{owner} has it"));
    Failure::Failed(format!("cannot listen on port {port}: {cause}; choose other ports with --port"))
}

fn absolute_path(path: &str) -> Result<String, &'static str> {
    if path.starts_with('/') { Ok(path.to_owned()) } else { Err("it must start with a slash") }
}
