//! Running the gateway: its commands, its internal listener, reloads, the log and the metrics.

mod api;
mod config;
mod erase;
mod explain;
mod explain_agrees;
mod init;
mod installs;
mod outbound;
mod reload;
mod search;
mod secrets;
mod telemetry;
mod transfer;
