//! How a command reaches a sled store that a running server holds: a Unix socket in the store's
//! directory, open only to the server's own user and root. Each line is a command or its result.

use std::fs::{File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};

use crate::api::admin::{self, Command};
use crate::config::Place;
use crate::services::Services;

const NAME: &str = "admin.sock";
/// A socket's path must fit in 104 bytes on some systems.
const LONGEST_PATH: usize = 100;

/// A command's result, or why it failed.
pub(crate) type Answer = Result<Value, String>;

/// One end of a connection over the socket.
pub(crate) struct AdminConnection(BufReader<UnixStream>);

impl AdminConnection {
    pub(crate) async fn connect(directory: &Path) -> io::Result<Self> {
        let address = Address::inside(directory)?;
        Ok(Self(BufReader::new(UnixStream::connect(&address.path).await?)))
    }

    pub(crate) async fn ask(&mut self, command: &Command) -> io::Result<Answer> {
        self.send(command).await?;
        let line = self.receive().await?.ok_or_else(|| io::Error::other("it stopped before it answered"))?;
        Ok(serde_json::from_str(&line)?)
    }

    async fn send(&mut self, message: &impl serde::Serialize) -> io::Result<()> {
        let mut line = serde_json::to_vec(message)?;
        line.push(b'\n');
        self.0.write_all(&line).await
    }

    async fn receive(&mut self) -> io::Result<Option<String>> {
        let mut line = String::new();
        Ok((self.0.read_line(&mut line).await? > 0).then_some(line))
    }
}

/// Binds the socket now, and returns the future that serves it. Under PostgreSQL a command opens the store itself.
pub(super) fn serve(services: Arc<Services>) -> impl Future<Output = ()> {
    let bound = match &services.config().store.place {
        Place::Sled { path, .. } => AdminListener::bind(path)
            .inspect_err(|error| {
                tracing::warn!("commands cannot reach this server's store while it runs: {NAME}: {error}")
            })
            .ok(),
        Place::Postgres { .. } => None,
    };
    async move {
        let Some(bound) = bound else { return };
        loop {
            match bound.listener.accept().await {
                Ok((stream, _)) => drop(tokio::task::spawn_local(answer(services.clone(), stream))),
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
    }
}

struct AdminListener {
    listener: UnixListener,
    file: PathBuf,
}

impl AdminListener {
    /// The store's lock is held, so any socket that is there was left by a crash.
    fn bind(directory: &Path) -> io::Result<Self> {
        let file = directory.join(NAME);
        let address = Address::inside(directory)?;
        let _ = std::fs::remove_file(&file);
        let listener = UnixListener::bind(&address.path)?;
        std::fs::set_permissions(&file, Permissions::from_mode(0o600))?;
        Ok(Self { listener, file })
    }
}

impl Drop for AdminListener {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.file);
    }
}

async fn answer(services: Arc<Services>, stream: UnixStream) -> io::Result<()> {
    if ![0, rustix::process::geteuid().as_raw()].contains(&stream.peer_cred()?.uid()) {
        return Ok(());
    }
    let mut connection = AdminConnection(BufReader::new(stream));
    while let Some(text) = connection.receive().await? {
        let answer: Answer = match serde_json::from_str(&text) {
            Ok(command) => {
                admin::execute(&services, command).await.map_err(|refusal| refusal.message.to_string())
            }
            Err(_) => Err("the running server is another version of wixgate; restart it first".into()),
        };
        connection.send(&answer).await?;
    }
    Ok(())
}

/// A path to the socket that is short enough to bind and to connect to. It holds until this is dropped.
struct Address {
    path: PathBuf,
    _open_directory: Option<File>,
    _folder_of_link: Option<TempDir>,
}

impl Address {
    fn inside(directory: &Path) -> io::Result<Self> {
        let plain = directory.join(NAME);
        if plain.as_os_str().len() <= LONGEST_PATH {
            return Ok(Self { path: plain, _open_directory: None, _folder_of_link: None });
        }
        // Linux has a short name for every open directory, and that needs no place to write to.
        let open = File::open(directory)?;
        let in_proc = PathBuf::from(format!("/proc/self/fd/{}", open.as_raw_fd()));
        if in_proc.exists() {
            return Ok(Self { path: in_proc.join(NAME), _open_directory: Some(open), _folder_of_link: None });
        }
        let folder = tempfile::Builder::new().permissions(Permissions::from_mode(0o700)).tempdir()?;
        let link = folder.path().join("store");
        std::os::unix::fs::symlink(std::path::absolute(directory)?, &link)?;
        Ok(Self { path: link.join(NAME), _open_directory: None, _folder_of_link: Some(folder) })
    }
}
