//! The command line. These comments are the text of `--help`.

use std::path::PathBuf;

use clap::{Parser, Subcommand, ValueEnum};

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
    Demo(Demo),
    /// Run your own config and app against a simulated Wix, with no account and no tunnel
    #[cfg(feature = "demo")]
    Dev(super::dev::Options),
    /// Write a short config with generated keys, and print the URLs to give to Wix
    Init(Init),
    /// Validate the config, print its routes, and warn of risky settings
    Check(super::check::Options),
    /// Print what the gateway would decide about a URL or a webhook, and why
    Explain(super::explain::Options),
    /// Serve until SIGTERM or SIGINT; SIGHUP reloads the config
    Run(super::run::Options),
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

#[derive(clap::Args)]
pub(super) struct Init {
    /// The App ID from the OAuth page of Wix's dashboard
    #[arg(long, value_name = "ID", default_value = "${WIX_APP_ID}")]
    pub app_id: String,
    /// Where browsers will reach the gateway
    #[arg(long, value_name = "URL", default_value = "http://localhost:8080")]
    pub public_url: String,
    /// Your app's backend
    #[arg(long, value_name = "URL", default_value = "http://127.0.0.1:3000")]
    pub backend: String,
    /// How the app is installed. A new app needs oauth [default: legacy]
    #[arg(long, value_enum)]
    pub flow: Option<Flow>,
}

#[cfg(feature = "demo")]
#[derive(clap::Args)]
pub(super) struct Demo {
    /// Exit after the walk-through, with status 1 if a step failed
    #[arg(long)]
    pub once: bool,
    /// Put your own app behind the gateway, in place of the sample
    #[arg(long, value_name = "URL")]
    pub backend: Option<String>,
    /// Your app's page that the simulated dashboard frames
    #[arg(long, value_name = "PATH", requires = "backend")]
    pub dashboard_path: Option<String>,
    /// Your app's webhook handler [default: the gateway takes the events alone]
    #[arg(long, value_name = "PATH", requires = "backend")]
    pub webhook_path: Option<String>,
    /// How the app is installed
    #[arg(long, value_enum, default_value = "legacy")]
    pub flow: Flow,
    /// Where an install ends: close-window, dashboard, or a sign-up page (the sample has /signup)
    #[arg(long, value_name = "WHERE")]
    pub then: Option<String>,
    /// The gateway's port; the simulator takes the next. A free one stands in for a busy one, or for 0
    #[arg(long, default_value_t = 8480)]
    pub port: u16,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(super) enum Flow {
    /// A redirect with a code, and refresh tokens ("custom authentication")
    Legacy,
    /// Client credentials, which every newer app uses
    Oauth,
}

impl Flow {
    /// As `install.flow` spells it.
    pub(super) fn name(self) -> &'static str {
        if self == Self::Legacy { "legacy" } else { "oauth" }
    }
}
