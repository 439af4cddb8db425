//! A throw-away PostgreSQL cluster on a free port.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};

/// PostgreSQL refuses to run as root, and takes any other user.
const NOBODY: u32 = 65_534;

pub struct Cluster {
    directory: tempfile::TempDir,
    port: u16,
}

impl Cluster {
    pub fn start() -> Self {
        assert!(Self::is_installed(), "PostgreSQL is not installed");
        let mut cluster = Self { directory: tempfile::tempdir().unwrap(), port: 0 };
        give_to_nobody(cluster.directory.path());
        cluster
            .run("initdb", &["-D", "data", "-U", "wixgate", "-A", "trust", "--no-sync", "--no-locale"])
            .unwrap();
        cluster.start_on_a_free_port();
        cluster
    }

    /// A standby that follows this server by streaming replication.
    pub fn start_standby(&self) -> Self {
        let mut standby = Self { directory: tempfile::tempdir().unwrap(), port: 0 };
        give_to_nobody(standby.directory.path());
        standby
            .run("pg_basebackup", &["-d", &self.url(), "-D", "data", "-R", "-c", "fast", "--no-sync"])
            .unwrap();
        standby.start_on_a_free_port();
        standby
    }

    pub fn promote(&self) {
        self.run("pg_ctl", &["promote", "-D", "data", "-w"]).unwrap();
    }

    /// Stops every process of the server, so that its connections stay open and say nothing.
    pub fn freeze(&self) -> Frozen {
        let sessions = self.sql("SELECT pid FROM pg_stat_activity");
        let main = std::fs::read_to_string(self.directory.path().join("data/postmaster.pid")).unwrap();
        let ids = main.lines().take(1).chain(sessions.lines());
        let frozen = Frozen(ids.map(|id| Pid::from_raw(id.parse().unwrap()).unwrap()).collect());
        frozen.signal(Signal::STOP);
        frozen
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    /// Restarts it with `rule` first in pg_hba.conf.
    pub fn require_login(&self, rule: &str) {
        let file = self.directory.path().join("data/pg_hba.conf");
        std::fs::write(&file, format!("{rule}\n{}", std::fs::read_to_string(&file).unwrap())).unwrap();
        self.stop();
        self.resume();
    }

    /// From its next start, it takes client certificates that this authority has signed.
    pub fn trust_clients_of(&self, authority: &Path) {
        std::fs::copy(authority, self.directory.path().join("data/clients.crt")).unwrap();
        self.sql("ALTER SYSTEM SET ssl_ca_file = 'clients.crt'");
    }

    pub fn is_installed() -> bool {
        Command::new(binaries().join("initdb")).arg("--version").output().is_ok()
    }

    pub fn url(&self) -> String {
        format!("postgres://wixgate@127.0.0.1:{}/postgres?sslmode=disable", self.port)
    }

    /// As in a crash: what was not committed durably may be lost.
    pub fn stop(&self) {
        self.run("pg_ctl", &["stop", "-D", "data", "-m", "immediate"]).unwrap();
    }

    pub fn resume(&self) {
        self.try_start().unwrap();
    }

    /// Restarts it with the `cert.pem` and `key.pem` that are in `from`.
    pub fn serve_tls(&self, from: &Path) {
        for (theirs, ours) in [("cert.pem", "data/server.crt"), ("key.pem", "data/server.key")] {
            let ours = self.directory.path().join(ours);
            std::fs::copy(from.join(theirs), &ours).unwrap();
            std::fs::set_permissions(&ours, PermissionsExt::from_mode(0o600)).unwrap();
            give_to_nobody(&ours);
        }
        self.sql("ALTER SYSTEM SET ssl = on");
        self.stop();
        self.resume();
    }

    /// The rows, one to a line.
    pub fn sql(&self, sql: &str) -> String {
        self.psql(&self.url(), sql).unwrap()
    }

    /// Like [`Self::sql`], through a URL of the caller's.
    pub fn psql(&self, url: &str, sql: &str) -> Result<String, String> {
        self.run("psql", &["-XqAt", "-d", url, "-c", sql]).map(|rows| rows.trim().to_owned())
    }

    /// It cannot listen on port 0, and a free port may be taken before it binds.
    fn start_on_a_free_port(&mut self) {
        let started = (0..5).any(|_| {
            self.port = free_port();
            self.try_start().is_ok()
        });
        assert!(started, "{:?}", std::fs::read_to_string(self.directory.path().join("log")));
    }

    fn try_start(&self) -> Result<String, String> {
        let options = format!(
            "-p {} -c listen_addresses=127.0.0.1 -c unix_socket_directories= -c shared_buffers=16MB",
            self.port
        );
        self.run("pg_ctl", &["start", "-D", "data", "-l", "log", "-w", "-o", &options])
    }

    fn run(&self, program: &str, arguments: &[&str]) -> Result<String, String> {
        let mut command = Command::new(binaries().join(program));
        if rustix::process::geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        let output = command.args(arguments).current_dir(self.directory.path()).output();
        let output = output.map_err(|error| format!("cannot run {program}: {error}"))?;
        if output.status.success() {
            Ok(String::from_utf8_lossy(&output.stdout).into_owned())
        } else {
            Err(String::from_utf8_lossy(&output.stderr).into_owned())
        }
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        let _ = self.run("pg_ctl", &["stop", "-D", "data", "-m", "immediate"]);
    }
}

/// The stopped processes of a server. They go on when this is dropped.
pub struct Frozen(Vec<Pid>);

impl Frozen {
    fn signal(&self, signal: Signal) {
        // The session that listed them has ended.
        self.0.iter().for_each(|id| _ = kill_process(*id, signal));
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        self.signal(Signal::CONT);
    }
}

/// For a program that cannot listen on port 0.
pub fn free_port() -> u16 {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

fn give_to_nobody(path: &Path) {
    if rustix::process::geteuid().is_root() {
        std::os::unix::fs::chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
    }
}

/// Debian keeps the server's programs off the PATH. An empty path leaves the search to it.
fn binaries() -> PathBuf {
    let versions = Path::new("/usr/lib/postgresql").read_dir().into_iter().flatten().flatten();
    versions
        .map(|version| version.path().join("bin"))
        .filter(|bin| bin.join("initdb").exists())
        .max()
        .unwrap_or_default()
}
