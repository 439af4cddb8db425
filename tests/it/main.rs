//! The integration tests: one binary, with a module for each topic. They drive the real gateway and
//! the real store over loopback sockets, against the simulator.
//!
//! Tests that need an outside program are ignored; `.ci/run` installs those and runs them.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[macro_use]
mod harness;

mod access;
mod deploy;
mod dev;
mod events;
mod install;
mod manual;
mod operate;
mod outside;
mod parsers;
mod plans;
mod proxy;
mod reliability;
mod session;
