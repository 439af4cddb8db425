//! Running the gateway with or without the app as its child, and the signals that stop or reload both.
//! Uses `command`, the server and what is below it.
//!
//! `app` has the steps that `run` and `dev` share. `process` starts and stops the app's processes, by way
//! of `launcher`, and `startup` waits for them to listen.

mod app;
mod ids;
pub(crate) mod launcher;
pub(crate) mod listeners;
mod port;
mod process;
mod run;
mod signals;
mod startup;
mod terminal;

pub(crate) use self::app::App;
pub(crate) use self::port::Port;
pub(crate) use self::run::run;
pub(crate) use self::signals::Signals;
