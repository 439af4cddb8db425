//! What the app's processes inherit, and how they end.

use rustix::process::Signal;

use super::WAIT;
use super::both::*;

#[tokio::test]
async fn the_app_and_what_it_started_die_with_a_gateway_that_is_killed() {
    for mode in BOTH {
        let folder = Folder::without_backend().await;
        let mut gateway = folder.start(mode, "echo wrapper $$; sleep 150 & echo server $!; wait");
        let wrapper = process(&mut gateway, "wrapper ").await;
        let server = process(&mut gateway, "server ").await;
        gateway.said("started the app").await;
        signal(gateway.id(), Signal::KILL);
        ended(wrapper).await;
        ended(server).await;
    }
}

#[tokio::test]
async fn sigwinch_is_passed_on() {
    for mode in BOTH {
        let folder = Folder::without_backend().await;
        let mut gateway = folder.start(mode, &format!("trap 'exit 9' WINCH; {WAIT}"));
        gateway.said("app-is-up").await;
        signal(gateway.id(), Signal::WINCH);
        assert_eq!(gateway.exit_code().await, Some(9));
    }
}

#[tokio::test]
async fn the_app_has_the_limit_on_open_files_that_the_gateway_was_given() {
    for mode in BOTH {
        let folder = Folder::without_backend().await;
        let line = format!("ulimit -Sn 250; exec wixgate {mode} -- sh -c 'echo may-open $(ulimit -Sn)'");
        assert_eq!(folder.shell(&line).said("may-open ").await, "250");
    }
}
