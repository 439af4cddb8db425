//! Running the app as the gateway's child, and the signals that stop or reload both.
//! Uses `command`, the server and what is below it.

mod exposure;
mod process;
mod signals;
mod startup;

pub(crate) use self::process::{Child, Port};
pub(crate) use self::signals::Signals;
pub(crate) use self::startup::{loopback_port, watch_startup};
