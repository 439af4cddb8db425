//! The simulator, the backend, and the directories of the gateways between them.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::net::SocketAddr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::oneshot;
use wixgate::sim::{self, AppUrls, Sim};

use crate::backend::Backend;
use crate::client::{Client, Protocol};
use crate::process::{Cores, Process, free_address, lower_priority};
use crate::{Options, Result};

pub const PUBLIC_URL: &str = "http://localhost";
pub const TLS: &str = "server.tls = { cert = 'cert.pem', key = 'key.pem' }";
pub const KEY: &str = "a-key-for-the-benchmarks";

pub struct Testbed<'o> {
    pub sim: Sim,
    pub backend: Arc<Backend>,
    pub options: &'o Options,
    identity: rcgen::CertifiedKey<rcgen::KeyPair>,
    _wix_thread: oneshot::Sender<()>,
}

/// One gateway's config and store.
pub struct GatewayFolder {
    directory: tempfile::TempDir,
    pub public: SocketAddr,
    internal: SocketAddr,
    binary: PathBuf,
}

impl<'o> Testbed<'o> {
    pub async fn new(options: &'o Options, wix: sim::Options) -> Result<Self> {
        let (sim, _wix_thread) = start_wix(sim::Options { record: false, ..wix }).await?;
        sim.register(AppUrls { redirect_url: format!("{PUBLIC_URL}/_wix/callback"), ..AppUrls::default() });
        let signing_key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?;
        let cert = rcgen::CertificateParams::new(["localhost".into()])?.self_signed(&signing_key)?;
        let identity = rcgen::CertifiedKey { cert, signing_key };
        Ok(Self { backend: Backend::start(sim.clone()).await?, sim, options, identity, _wix_thread })
    }

    pub async fn clients(&self, protocol: Protocol, address: SocketAddr) -> Result<Vec<Client>> {
        Client::connect_by(protocol, address, self.options.connections, self.identity.cert.der()).await
    }

    /// `settings` are more lines of TOML, with dotted keys.
    pub fn folder(&self, settings: &str) -> Result<GatewayFolder> {
        self.folder_with_backend(self.backend.address, settings)
    }

    /// As [`Self::folder`], with another backend.
    pub fn folder_with_backend(&self, backend: SocketAddr, settings: &str) -> Result<GatewayFolder> {
        // Not the system's temporary directory, where an fsync may cost nothing.
        let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
        let public = free_address()?;
        let internal = free_address()?;
        let log = if settings.contains("log.access") { "" } else { "log.access = false" };
        let config = format!(
            include_str!("config.toml"),
            app_id = self.sim.app_id(),
            app_secret = self.sim.app_secret(),
            public_key = self.sim.public_key_pem(),
            public_url = PUBLIC_URL,
            public = public,
            internal = internal,
            workers = self.options.workers,
            backend = backend,
            key = KEY,
            wix = self.sim.url(),
            settings = format_args!("{log}\n{settings}"),
        );
        fs::write(directory.path().join("config.toml"), config)?;
        fs::write(directory.path().join("cert.pem"), self.identity.cert.pem())?;
        fs::write(directory.path().join("key.pem"), self.identity.signing_key.serialize_pem())?;
        Ok(GatewayFolder { directory, public, internal, binary: fs::canonicalize(&self.options.binary)? })
    }

    /// Stores the simulator's first `count` installations, and returns how long `import` took.
    pub fn import(&self, folder: &GatewayFolder, count: u32) -> Result<Duration> {
        let mut csv = BufWriter::new(File::create(folder.file("import.csv"))?);
        writeln!(csv, "instance_id,refresh_token")?;
        (0..count)
            .map(|n| self.sim.bulk_site(n))
            .try_for_each(|(id, token)| writeln!(csv, "{id},{token}"))?;
        csv.flush()?;
        let started = Instant::now();
        let output = folder.command().args(["import", "import.csv"]).output()?;
        let took = started.elapsed();
        fs::remove_file(folder.file("import.csv"))?;
        if output.status.success() { Ok(took) } else { Err(String::from_utf8_lossy(&output.stderr).into()) }
    }
}

impl GatewayFolder {
    pub fn file(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub async fn run(&self, cores: &Cores) -> Result<Process> {
        let log = self.file("log");
        let mut gateway = Process::start(self.command().arg("run"), self.public, &log, cores).await?;
        gateway.until_listening(self.internal, &log).await?;
        Ok(gateway)
    }

    /// The sample that starts with `name`, labels included.
    pub async fn metric(&self, name: &str) -> Result<f64> {
        let mut stream = tokio::net::TcpStream::connect(self.internal).await?;
        let mut text = String::new();
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").await?;
        stream.read_to_string(&mut text).await?;
        let sample = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
        Ok(sample.ok_or_else(|| format!("there is no metric {name}"))?.parse()?)
    }

    /// What sled's files take on the disk.
    pub fn store_mib(&self) -> Result<f64> {
        Ok(bytes_under(&self.file("wixgate-data"))? as f64 / f64::from(1 << 20))
    }

    pub fn command(&self) -> Command {
        let mut command = Command::new(&self.binary);
        command.current_dir(self.directory.path());
        command
    }
}

/// The real Wix takes nothing from the load's cores, so the simulator has a thread of lower priority
/// than the load. It ends when the sender is dropped.
async fn start_wix(options: sim::Options) -> Result<(Sim, oneshot::Sender<()>)> {
    let (report, started) = oneshot::channel();
    let (keep, dropped) = oneshot::channel::<()>();
    std::thread::spawn(move || -> Result {
        // This fails only if it is lower already.
        let _ = lower_priority(10);
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
            let _ = report.send(Sim::start(options).await);
            let _ = dropped.await;
        });
        Ok(())
    });
    Ok((started.await??, keep))
}

fn bytes_under(path: &Path) -> Result<u64> {
    match path.read_dir() {
        Ok(entries) => entries.map(|entry| bytes_under(&entry?.path())).sum(),
        // sled may have deleted it since it was listed.
        Err(_) => Ok(path.metadata().map_or(0, |file| file.blocks() * 512)),
    }
}
