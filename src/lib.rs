//! wixgate is a reverse proxy that runs a Wix app's install flow, keeps each installation's tokens,
//! and hands the app's backend a fresh access token with every request.
//!
//! The product is the binary: its commands, config and HTTP interface. This library exposes only
//! [`main`]. docs/architecture.md is the map of the source.

// This comes first so that the others can use its macros.
#[macro_use]
mod command;

// From the top layer down. A module uses only those after it; docs/architecture.md has the rule.
mod cli;

#[cfg(feature = "demo")]
mod dev;

mod child;
mod import;

mod server;

mod api;
mod gateway;

mod install;

mod events;

mod access;

mod services;

mod jobs;
mod sites;
mod tokens;

mod proxy;
mod store;
mod wix;

mod limits;
mod telemetry;

mod config;

mod types;
mod web;

pub use cli::main;
#[cfg(feature = "demo")]
#[doc(hidden)]
pub use dev::{sim, testing};
