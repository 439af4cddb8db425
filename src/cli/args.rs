//! The command line. These comments are the text of `--help`.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Parser, Subcommand};

/// A reverse proxy that runs a Wix app's install flow, keeps each installation's tokens, and hands
/// the app's backend a fresh access token with every request.
#[derive(Parser)]
#[command(name = "wixgate", version, max_term_width = 100)]
#[command(after_help = "Commands that use the store work whether or not the server is running.\n\
                        Exit status: 0 on success, 1 on failure, 2 on bad usage or a bad config.")]
pub(super) struct Args {
    /// The config file [default: config.toml]
    #[arg(long, short, global = true, value_name = "FILE", display_order = 100)]
    pub config: Option<PathBuf>,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// Try the whole flow against a simulated Wix, with no config and no account
    #[cfg(feature = "demo")]
    Demo(crate::dev::demo::Options),
    /// Run your own config and app against a simulated Wix, with no account and no tunnel
    #[cfg(feature = "demo")]
    Dev(crate::dev::project::Options),
    /// Write a short config with generated keys, and print the URLs to give to Wix
    Init(super::init::Options),
    /// Validate the config, print its routes, and warn of risky settings
    Check(super::check::Options),
    /// Print what the gateway would decide about a URL or a webhook, and why
    Explain(super::explain::Options),
    /// Serve until SIGTERM or SIGINT; SIGHUP reloads the config
    Run {
        /// Your app's command. The gateway runs it as its child, and gives it a free port in PORT
        #[arg(last = true, value_name = "COMMAND")]
        command: Vec<OsString>,
    },
    #[command(flatten)]
    Store(super::store::Command),
    /// Add instance ids and refresh tokens from CSV, JSON, JSON Lines, an export or a backup
    Import(super::import::Import),
    /// Print a script that completes wixgate's commands in a shell
    Completions {
        /// The shell to complete in
        shell: clap_complete::Shell,
    },
}
