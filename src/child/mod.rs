//! Running the gateway with or without the app as its child, and the signals that stop or reload both.
//! Uses `command`, the server and what is below it.

mod exposure;
mod process;
mod run;
mod signals;
mod startup;

pub(crate) use self::process::{Child, Port};
pub(crate) use self::run::run;
pub(crate) use self::signals::Signals;
pub(crate) use self::startup::{loopback_port, watch_startup};
