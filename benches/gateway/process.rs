//! A proxy under test: the cores that it runs on, and what it uses.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use rustix::process::{
    Pid, Resource, Rlimit, Signal, getrlimit, kill_process, setpriority_process, setrlimit,
};
use rustix::thread::{CpuSet, gettid, sched_getaffinity, sched_setaffinity};

use crate::Result;

/// The unit of `/proc/PID/stat` on every Linux.
const TICK: Duration = Duration::from_millis(10);

/// The proxies' cores, and ours. They are the same if there are too few.
pub struct Cores {
    all: CpuSet,
    theirs: CpuSet,
    ours: CpuSet,
}

impl Cores {
    /// Call it before any thread starts: they inherit the cores.
    pub fn split(workers: usize) -> Result<Self> {
        let files = getrlimit(Resource::Nofile);
        setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files })?;
        // Growing the table of descriptors later would stall the load.
        let _ = rustix::io::fcntl_dupfd_cloexec(std::io::stderr(), 16_000);
        let all = sched_getaffinity(None)?;
        let mut cores = Self { all, theirs: all, ours: all };
        if all.count() as usize > workers {
            for (n, core) in (0..CpuSet::MAX_CPU).filter(|core| all.is_set(*core)).enumerate() {
                if n < workers { cores.ours.unset(core) } else { cores.theirs.unset(core) }
            }
        }
        sched_setaffinity(None, &cores.ours)?;
        Ok(cores)
    }

    /// Runs a program that splits the cores itself.
    pub fn run_on_all(&self, command: &mut Command) -> Result<std::process::Output> {
        sched_setaffinity(None, &self.all)?;
        let output = command.output();
        sched_setaffinity(None, &self.ours)?;
        Ok(output?)
    }

    pub fn ours(&self) -> usize {
        self.ours.count() as usize
    }
}

/// Keeps every core from going to sleep, for as long as it lives. Waking a virtual machine's core
/// can take milliseconds, which would hide all else in a run at a modest rate.
pub struct BusyLoops {
    _alive: Arc<()>,
}

impl Cores {
    pub fn keep_awake(&self) -> BusyLoops {
        let alive = Arc::new(());
        for core in (0..CpuSet::MAX_CPU).filter(|core| self.theirs.is_set(*core) || self.ours.is_set(*core)) {
            let alive = Arc::downgrade(&alive);
            let mut only = CpuSet::new();
            only.set(core);
            std::thread::spawn(move || {
                if sched_setaffinity(None, &only).is_ok() && lower_priority(19).is_ok() {
                    while alive.strong_count() > 0 {
                        std::thread::yield_now();
                    }
                }
            });
        }
        BusyLoops { _alive: alive }
    }
}

/// Lowers the calling thread's priority.
pub fn lower_priority(nice: i32) -> Result {
    Ok(setpriority_process(Some(gettid()), nice)?)
}

/// It is stopped when dropped.
pub struct Process {
    child: Child,
    pub address: SocketAddr,
}

impl Process {
    /// Returns once it takes connections at `address`. Its standard error goes to `log`.
    pub async fn start(
        command: &mut Command,
        address: SocketAddr,
        log: &Path,
        cores: &Cores,
    ) -> Result<Self> {
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(File::create(log)?);
        sched_setaffinity(None, &cores.theirs)?;
        let child = command.spawn();
        sched_setaffinity(None, &cores.ours)?;
        let mut process = Self { child: child?, address };
        process.until_listening(address, log).await?;
        Ok(process)
    }

    pub async fn until_listening(&mut self, address: SocketAddr, log: &Path) -> Result {
        while tokio::net::TcpStream::connect(address).await.is_err() {
            if self.child.try_wait()?.is_some() {
                let said = fs::read_to_string(log)?;
                return Err(format!("the server for {address} ended: {said}").into());
            }
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        Ok(())
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// CPU time in user mode and in the kernel, on all its threads.
    pub fn cpu(&self) -> Result<Duration> {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.child.id()))?;
        let fields = stat.rsplit(") ").next().unwrap_or_default().split(' ');
        fields.skip(11).take(2).map(|ticks| Ok(TICK * ticks.parse()?)).sum()
    }

    /// Ends it at once, with no shutdown.
    pub fn kill(mut self) -> Result {
        Ok(self.child.kill()?)
    }

    pub fn mib(&self, field: &str) -> Result<f64> {
        mib(self.child.id(), field)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // A build that is being profiled writes its counts as it exits.
        if let Ok(None) = self.child.try_wait() {
            let _ = kill_process(Pid::from_child(&self.child), Signal::TERM);
        }
        let _ = self.child.wait();
    }
}

/// `VmRSS` is resident memory, and `VmHWM` its peak.
pub fn mib(pid: u32, field: &str) -> Result<f64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let kib = status.split_whitespace().skip_while(|word| !word.starts_with(field)).nth(1);
    Ok(kib.ok_or("the process has ended")?.parse::<f64>()? / 1024.0)
}

/// How long this virtual machine's cores have waited for the host's, in all.
pub fn stolen() -> Result<Duration> {
    let stat = fs::read_to_string("/proc/stat")?;
    Ok(TICK * stat.split_whitespace().nth(8).ok_or("/proc/stat is too short")?.parse()?)
}

/// The peers cannot listen on port 0.
pub fn free_address() -> Result<SocketAddr> {
    Ok(std::net::TcpListener::bind("127.0.0.1:0")?.local_addr()?)
}
