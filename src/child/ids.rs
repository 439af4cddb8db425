//! The parent, the process group and the session of a process.

use rustix::process::{Pid, getpgid, getsid};

/// An id is `None` if it is unknown, or is that of a process outside this container.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Ids {
    pub parent: Option<Pid>,
    pub group: Option<Pid>,
    pub session: Option<Pid>,
}

impl Ids {
    pub(super) fn of(process: Pid) -> Self {
        // On Linux the system calls can return 0, which rustix does not allow for.
        match cfg!(target_os = "linux") {
            true => Self::from_proc(process).unwrap_or_default(),
            false => Self::from_system_calls(process),
        }
    }

    fn from_proc(process: Pid) -> Option<Self> {
        let stat = std::fs::read(format!("/proc/{}/stat", process.as_raw_pid())).ok()?;
        let stat = String::from_utf8_lossy(&stat);
        // The ids follow the program's name, which is in parentheses, and its state.
        let mut ids = stat.rsplit_once(')')?.1.split_whitespace().skip(1).map(parse);
        Some(Self { parent: ids.next()?, group: ids.next()?, session: ids.next()? })
    }

    fn from_system_calls(process: Pid) -> Self {
        Self { parent: None, group: getpgid(Some(process)).ok(), session: getsid(Some(process)).ok() }
    }
}

pub(super) fn parse(id: &str) -> Option<Pid> {
    Pid::from_raw(id.parse().ok().filter(|id| *id > 0)?)
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::io::Read;
    use std::process::{Command, Stdio};

    use super::*;

    #[test]
    fn both_ways_find_the_leader_of_a_session() {
        let mut command = Command::new("setsid");
        command.args(["sh", "-c", "echo; read line"]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut leader = command.spawn().unwrap();
        leader.stdout.take().unwrap().read_exact(&mut [0]).unwrap();
        let id = Pid::from_child(&leader);
        let expected = Ids { parent: Some(rustix::process::getpid()), group: Some(id), session: Some(id) };
        assert_eq!(Ids::of(id), expected);
        assert_eq!(Ids::from_system_calls(id), Ids { parent: None, ..expected });
        leader.wait().unwrap();
    }
}
