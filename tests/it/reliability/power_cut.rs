//! A power cut, modelled from a trace of the gateway's system calls. After the cut a file holds only
//! what it held at its last fsync, and a folder lists only what it listed at its last fsync.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};

use super::files::{Files, exported_sites, rounds};
use crate::harness::*;

const CALLS: &str =
    "execve,openat,mkdir,rename,unlink,unlinkat,rmdir,write,writev,sendto,pwrite64,ftruncate,fsync,fdatasync";

#[tokio::test]
#[ignore = "needs strace"]
async fn a_power_cut_loses_no_confirmed_install_and_undoes_no_removal_even_if_one_copy_is_lost_too() {
    let mut rig = Rig::stopped(Store::Sled, "[store]\nkeys =").await;
    let trace = rig.directory.path().join("trace");
    let mut strace = Command::new("strace");
    strace.args(["-fyz", "-xx", "-s1000000", "-e", &format!("trace={CALLS}"), "-o"]).arg(&trace);
    rig.adopt(
        Process::serve_by(strace.args([Process::BINARY, "run", "--config"]).arg(rig.config_file())).await,
    );
    // What the store must hold after each reply that confirms a change.
    let mut states = vec![Vec::new()];
    for n in 1..=30 {
        let mut sites: Vec<String> = states.last().unwrap().clone();
        if n % 4 == 0 {
            let site = sites.swap_remove(0);
            rig.finished(&site).await;
            rig.remove(&site).await;
        } else {
            sites.push(rig.install().await);
        }
        sites.sort();
        states.push(sites);
    }
    let gateway = std::fs::read_to_string(&trace).unwrap().split(' ').next().unwrap().parse().unwrap();
    kill_process(Pid::from_raw(gateway).unwrap(), Signal::KILL).unwrap();
    rig.process().exit_code().await;

    let mut disk = Disk::new(rig.directory.path());
    let mut random = fastrand::Rng::with_seed(5);
    let mut confirmed = 0;
    let mut cuts = 0;
    for call in std::fs::read_to_string(&trace).unwrap().lines().filter_map(Call::parse) {
        disk.apply(&call);
        let is_confirmation = call.confirms_a_change();
        confirmed += usize::from(is_confirmation);
        let is_a_moment_to_try = is_confirmation || call.name.ends_with("sync");
        if !is_a_moment_to_try || random.u64(..rounds("WIXGATE_CUT_STRIDE", 12)) > 0 {
            continue;
        }
        let also_lost: &[&str] = if confirmed > 0 { &["nothing", "journal", "sled"] } else { &["nothing"] };
        for lost in also_lost {
            let mut files = disk.after_a_cut();
            files.0.retain(|name, _| !name.starts_with(lost));
            files.write(&rig.store_path(""));
            let mut gateway = Process::serve(&rig.config_file()).await;
            let export = rig.command(&["export"]).await;
            gateway.kill();
            // The change that was under way may be there too.
            let found = exported_sites(&export.stdout);
            let is_right =
                export.code == Some(0) && states[confirmed..].iter().take(2).any(|state| *state == found);
            assert!(
                is_right,
                "after {confirmed} changes, with {lost} lost: {}{}",
                export.stderr,
                gateway.log()
            );
        }
        cuts += 1;
    }
    println!("{cuts} power cuts");
    assert!(confirmed == 30 && cuts >= 10);
}

/// A line of strace's output, in which every string and path is in hexadecimal.
struct Call<'t> {
    name: &'t str,
    arguments: &'t str,
    /// The strings, and the paths of the file descriptors, in order.
    texts: Vec<Vec<u8>>,
}

impl<'t> Call<'t> {
    fn parse(line: &'t str) -> Option<Self> {
        let (name, rest) = line.split_once(' ')?.1.trim_start().split_once('(')?;
        let decode = |text: &str| {
            text.split("\\x").skip(1).map(|byte| u8::from_str_radix(&byte[..2], 16).unwrap()).collect()
        };
        let texts = rest.split(['"', '<', '>']).filter(|text| text.starts_with("\\x")).map(decode).collect();
        Some(Self { name, arguments: rest.rsplit_once(" = ")?.0.trim_end().strip_suffix(')')?, texts })
    }

    fn path(&self, n: usize) -> &Path {
        Path::new(OsStr::from_bytes(self.texts.get(n).map_or(&[], Vec::as_slice)))
    }

    fn last_number(&self) -> usize {
        self.arguments.rsplit(' ').next().unwrap().parse().unwrap()
    }

    fn confirms_a_change(&self) -> bool {
        let sent = String::from_utf8_lossy(&self.texts.concat()).into_owned();
        sent.starts_with("socket:") && (sent.contains("close-window") || sent.contains("\"removed\":true"))
    }
}

#[derive(Clone, Default)]
struct Contents {
    bytes: Vec<u8>,
    /// For a folder: its entries, as indexes into [`Disk::nodes`].
    entries: BTreeMap<PathBuf, usize>,
}

/// A file or a folder.
#[derive(Default)]
struct Node {
    is_folder: bool,
    current: Contents,
    synced: Contents,
}

struct Disk {
    root: PathBuf,
    nodes: Vec<Node>,
}

impl Disk {
    fn new(root: &Path) -> Self {
        Self { root: root.into(), nodes: vec![Node { is_folder: true, ..Node::default() }] }
    }

    fn apply(&mut self, call: &Call<'_>) -> Option<()> {
        match call.name {
            "mkdir" => self.create(call.path(0), true),
            "openat" if call.arguments.contains("O_CREAT") => self.create(call.path(1), false),
            "rename" => self.unlink(call.path(0)).and_then(|node| self.link(call.path(1), node)),
            "unlink" | "rmdir" => self.unlink(call.path(0)).map(drop),
            "unlinkat" => self.unlink(&call.path(0).join(call.path(1))).map(drop),
            _ => {
                let node = self.find(call.path(0))?;
                let Node { current, synced, .. } = &mut self.nodes[node];
                match call.name {
                    // The gateway and sled use `write` only to fill a new file.
                    "write" => current.bytes.extend(call.texts.get(1)?),
                    "pwrite64" => {
                        let start = call.last_number();
                        let bytes = call.texts.get(1)?;
                        current.bytes.resize(current.bytes.len().max(start + bytes.len()), 0);
                        current.bytes[start..][..bytes.len()].copy_from_slice(bytes);
                    }
                    "ftruncate" => current.bytes.resize(call.last_number(), 0),
                    "fsync" | "fdatasync" => *synced = current.clone(),
                    _ => {}
                }
                Some(())
            }
        }
    }

    fn after_a_cut(&self) -> Files {
        let store = self.nodes[0].synced.entries.get(Path::new("wixgate-data"));
        let mut files = BTreeMap::new();
        let mut unvisited = Vec::from_iter(store.map(|node| (PathBuf::new(), *node)));
        while let Some((path, node)) = unvisited.pop() {
            let Node { is_folder, synced, .. } = &self.nodes[node];
            unvisited.extend(synced.entries.iter().map(|(name, node)| (path.join(name), *node)));
            files.extend((!is_folder).then(|| (path, synced.bytes.clone())));
        }
        Files(files)
    }

    /// `None` for a path that is not in the model, such as a socket's.
    fn find(&self, path: &Path) -> Option<usize> {
        let mut names = path.strip_prefix(&self.root).ok()?.iter();
        names.try_fold(0, |folder, name| self.nodes[folder].current.entries.get(Path::new(name)).copied())
    }

    fn create(&mut self, path: &Path, is_folder: bool) -> Option<()> {
        if self.find(path).is_some() {
            return None;
        }
        self.nodes.push(Node { is_folder, ..Node::default() });
        self.link(path, self.nodes.len() - 1)
    }

    fn link(&mut self, path: &Path, node: usize) -> Option<()> {
        let folder = self.find(path.parent()?)?;
        self.nodes[folder].current.entries.insert(path.file_name()?.into(), node);
        Some(())
    }

    fn unlink(&mut self, path: &Path) -> Option<usize> {
        let folder = self.find(path.parent()?)?;
        self.nodes[folder].current.entries.remove(Path::new(path.file_name()?))
    }
}
