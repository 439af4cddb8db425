//! The port that the app is given.

use std::io;
use std::net::{IpAddr, Ipv4Addr};

use tokio::net::TcpSocket;

use crate::config::Target;

/// A loopback port for the child. It stays bound until the child starts, so that nothing else takes it.
pub(crate) struct Port {
    number: u16,
    _socket: TcpSocket,
}

impl Port {
    /// Reserves port `number`, or any free port if that is 0.
    pub(crate) fn reserve(number: u16) -> io::Result<Self> {
        let socket = TcpSocket::new_v4()?;
        // The connections of an earlier run may still be closing on a port that the config names.
        socket.set_reuseaddr(number != 0)?;
        socket.bind((Ipv4Addr::LOCALHOST, number).into())?;
        Ok(Self { number: socket.local_addr()?.port(), _socket: socket })
    }

    pub(crate) fn number(&self) -> u16 {
        self.number
    }
}

/// The backend's port, if it names one on loopback.
pub(super) fn on_loopback(backend: &Target) -> Option<u16> {
    let Target::Tcp { authority, .. } = backend else { return None };
    let host = authority.host().trim_matches(['[', ']']);
    let is_local = host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback() || ip.is_unspecified());
    authority.port_u16().filter(|_| is_local || host.eq_ignore_ascii_case("localhost"))
}
