//! The TCP sockets that listen on this machine, and whose they are. Linux lists them in `/proc`, and
//! elsewhere `lsof` does. Either may show only some, so what they say is never needed in order to serve.

use std::collections::HashMap;
use std::fmt;
use std::fs;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::process::{Command, Stdio};

use rustix::process::{Pid, getpid};

use super::ids::{self, Ids};

/// The state of a listening socket, in the kernel's tables.
const LISTEN: &str = "0A";

#[derive(Debug, PartialEq)]
pub(super) struct Listener {
    pub address: SocketAddr,
    pub owner: Option<Owner>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Owner {
    id: Pid,
    name: String,
}

impl fmt::Display for Owner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "process {} ({})", self.id.as_raw_pid(), self.name.escape_debug())
    }
}

/// Another process that listens on `port`.
pub(crate) async fn owner_of(port: u16) -> Option<Owner> {
    let all = list(|process| process != getpid()).await;
    all.into_iter().filter(|found| found.address.port() == port).find_map(|found| found.owner)
}

/// Where the app listens, in order. `app` leads the session of its processes.
pub(super) async fn of_app(app: Pid) -> Vec<SocketAddr> {
    // A task runner may start each task in a session of its own.
    let is_apps = move |process| {
        let mut lineage = std::iter::successors(Some(process), |process| Ids::of(*process).parent);
        lineage.any(|process| Ids::of(process).session == Some(app))
    };
    let owned = list(is_apps).await.into_iter().filter(|found| found.owner.is_some());
    let mut addresses: Vec<_> = owned.map(|found| found.address).collect();
    addresses.sort();
    addresses.dedup();
    addresses
}

/// Every listener. It has an owner only if that is a process for which `is_wanted` holds.
pub(super) async fn list(is_wanted: impl Fn(Pid) -> bool + Send + 'static) -> Vec<Listener> {
    let list = move || from_proc(&is_wanted).or_else(|_| from_lsof(&is_wanted)).unwrap_or_default();
    tokio::task::spawn_blocking(list).await.unwrap_or_default()
}

fn from_proc(is_wanted: &dyn Fn(Pid) -> bool) -> io::Result<Vec<Listener>> {
    let tables =
        fs::read_to_string("/proc/net/tcp")? + &fs::read_to_string("/proc/net/tcp6").unwrap_or_default();
    let mut owners = HashMap::new();
    for process in fs::read_dir("/proc")?.flatten() {
        let Some(id) = process.file_name().to_str().and_then(ids::parse).filter(|id| is_wanted(*id)) else {
            continue;
        };
        let name = fs::read_to_string(process.path().join("comm")).unwrap_or_default();
        for descriptor in fs::read_dir(process.path().join("fd")).into_iter().flatten().flatten() {
            let file = fs::read_link(descriptor.path()).unwrap_or_default().into_os_string();
            owners.entry(file).or_insert_with(|| Owner { id, name: name.trim_end().to_owned() });
        }
    }
    let listener = |row: &str| {
        // A row starts with a number, the local address, the remote one and the state.
        let [_, local, _, LISTEN, _, _, _, _, _, inode, ..] = row.split_whitespace().collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let owner = owners.get(std::ffi::OsStr::new(&format!("socket:[{inode}]"))).cloned();
        Some(Listener { address: kernel_address(local)?, owner })
    };
    Ok(tables.lines().filter_map(listener).collect())
}

/// The kernel writes `address:port` in hex, and the address as 32-bit words in the machine's byte order.
fn kernel_address(text: &str) -> Option<SocketAddr> {
    let (words, port) = text.split_once(':')?;
    let mut bytes = Vec::new();
    for start in (0..words.len()).step_by(8) {
        bytes.extend(u32::from_str_radix(words.get(start..start + 8)?, 16).ok()?.to_ne_bytes());
    }
    let ip = match <[u8; 4]>::try_from(bytes) {
        Ok(four) => IpAddr::from(four),
        Err(more) => IpAddr::from(<[u8; 16]>::try_from(more).ok()?),
    };
    Some(SocketAddr::new(ip.to_canonical(), u16::from_str_radix(port, 16).ok()?))
}

fn from_lsof(is_wanted: &dyn Fn(Pid) -> bool) -> io::Result<Vec<Listener>> {
    let mut command = Command::new("lsof");
    command.args(["-nP", "-iTCP", "-sTCP:LISTEN", "-Fpctn"]).env_clear().env("PATH", "/usr/sbin:/usr/bin");
    let mut lsof = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
    let output = lsof.stdout.take().map(io::read_to_string);
    // This fails if `Child` has collected the exit first.
    let _ = lsof.wait();

    // Each line is a field, and its first letter says which. A process comes before its sockets.
    let mut listeners = Vec::new();
    let mut id = None;
    let mut name = "";
    let mut every_interface = IpAddr::from(Ipv4Addr::UNSPECIFIED);
    let output = output.transpose()?.unwrap_or_default();
    for field in output.lines().filter_map(|line| line.split_at_checked(1)) {
        match field {
            ("p", text) => id = ids::parse(text).filter(|id| is_wanted(*id)),
            ("c", text) => name = text,
            ("t", "IPv6") => every_interface = Ipv6Addr::UNSPECIFIED.into(),
            ("t", _) => every_interface = Ipv4Addr::UNSPECIFIED.into(),
            ("n", text) => {
                let address = match text.strip_prefix("*:") {
                    Some(port) => port.parse().ok().map(|port| SocketAddr::new(every_interface, port)),
                    None => text.parse().ok(),
                };
                let owner = id.map(|id| Owner { id, name: name.to_owned() });
                listeners.extend(address.map(|address| Listener { address, owner }));
            }
            _ => {}
        }
    }
    Ok(listeners)
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};

    use super::*;

    fn assert_finds_listeners(list: impl Fn(&dyn Fn(Pid) -> bool) -> io::Result<Vec<Listener>>) {
        let sockets =
            ["127.0.0.1:0", "[::1]:0", "0.0.0.0:0", "[::]:0"].map(|at| TcpListener::bind(at).unwrap());
        let client = TcpStream::connect(sockets[0].local_addr().unwrap()).unwrap();
        let with_owners = list(&|process| process == getpid()).unwrap();
        let without_owners = list(&|_| false).unwrap();
        for address in sockets.iter().map(|socket| socket.local_addr().unwrap()) {
            let owner = with_owners.iter().find(|found| found.address == address).unwrap().owner.as_ref();
            assert!(owner.is_some_and(|owner| owner.id == getpid() && owner.name.starts_with("wixgate")));
            assert!(without_owners.contains(&Listener { address, owner: None }));
        }
        assert!(with_owners.iter().all(|found| found.address != client.local_addr().unwrap()));
    }

    #[test]
    #[cfg(target_os = "linux")]
    fn proc_shows_each_listener_and_its_owner() {
        assert_finds_listeners(from_proc);
    }

    #[test]
    #[cfg_attr(target_os = "linux", ignore = "needs lsof")]
    fn lsof_shows_each_listener_and_its_owner() {
        assert_finds_listeners(from_lsof);
    }
}
