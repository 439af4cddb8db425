//! The process's supply of file descriptors.

use std::fs::File;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Descriptors for calls to Wix, the store and the listeners.
const OWN: usize = 1024;
/// The largest table of descriptors to ask for. The kernel keeps 8 bytes for each entry.
const MOST_RESERVED: usize = 1 << 20;

/// Raises the limit on open files. Each proxied connection takes two descriptors, and the usual soft
/// limit is only 1024.
pub(super) fn raise_limit(connections: usize) {
    let limits = getrlimit(Resource::Nofile);
    // If this is refused, accepting backs off at the lower limit and says why.
    let _ = higher_limits(limits)
        .find(|limit| setrlimit(Resource::Nofile, Rlimit { current: Some(*limit), ..limits }).is_ok());

    // Linux doubles its table of descriptors as it fills, and each time blocks every thread that wants
    // one for tens of milliseconds. Opening a high descriptor makes that happen now, not under load.
    let wanted = connections.saturating_mul(2).saturating_add(OWN).min(MOST_RESERVED).min(limit());
    if let (Ok(file), Ok(count)) = (File::open("/dev/null"), i32::try_from(wanted)) {
        let _ = rustix::io::fcntl_dupfd_cloexec(file, count - 1);
    }
}

/// The soft limits to try, highest first. macOS starts a process at 256 with no hard limit, and may refuse
/// a soft limit above a maximum of the kernel's own.
fn higher_limits(limits: Rlimit) -> impl Iterator<Item = u64> {
    let highest = limits.maximum.unwrap_or(MOST_RESERVED as u64);
    std::iter::successors(Some(highest), |limit| Some(limit / 2))
        .take_while(move |limit| limits.current.is_some_and(|current| *limit > current))
}

/// How many descriptors client connections may take. An eighth is kept back, or under a flood the
/// clients that are already connected could reach neither the backend nor Wix.
pub(super) fn for_clients() -> usize {
    let limit = limit();
    limit - limit / 8
}

fn limit() -> usize {
    getrlimit(Resource::Nofile).current.and_then(|limit| usize::try_from(limit).ok()).unwrap_or(usize::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_is_raised_as_far_as_the_kernel_allows_and_never_lowered() {
        for (current, maximum, kernel, raised) in [
            (Some(1024), Some(524_288), u64::MAX, Some(524_288)),
            (Some(256), None, 10_240, Some(8192)),
            (Some(10_000), None, 10_240, None),
            (None, None, u64::MAX, None),
        ] {
            assert_eq!(higher_limits(Rlimit { current, maximum }).find(|limit| *limit <= kernel), raised);
        }
    }
}
