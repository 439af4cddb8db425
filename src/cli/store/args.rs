//! The commands that work on the store. These comments are the text of `--help`.

use std::path::PathBuf;

use clap::Subcommand;

use crate::api::admin::{Filter, Status};
use crate::store::JobId;
use crate::types::id::InstanceId;

#[derive(Subcommand)]
pub(in crate::cli) enum Command {
    /// List, find, inspect, remove and erase installations
    Installs {
        #[command(subcommand)]
        action: Installs,
        /// Print JSON, for scripts
        #[arg(long, global = true)]
        json: bool,
    },
    /// Print a fresh access token for an installation
    Token {
        /// The installation's instance id
        id: InstanceId,
        /// Print JSON, with the token's expiry in epoch seconds
        #[arg(long)]
        json: bool,
    },
    /// List, replay and discard queued webhooks that used up their attempts
    Webhooks {
        #[command(subcommand)]
        action: Webhooks,
        /// Print JSON, for scripts
        #[arg(long, global = true)]
        json: bool,
    },
    /// Write every installation and unfinished job as JSON Lines, refresh tokens in the clear
    Export {
        /// The file to create, with mode 0600 [default: standard output]
        file: Option<PathBuf>,
        /// Replace the file if it exists
        #[arg(long)]
        force: bool,
    },
    /// Write a sealed copy of the store as of one moment; `import` restores it
    Backup {
        /// The file to create, with mode 0600, or - for standard output
        file: PathBuf,
        /// Replace the file if it exists
        #[arg(long)]
        force: bool,
    },
    /// Check the store's files and records
    Store {
        #[command(subcommand)]
        action: StoreAction,
    },
    /// Seal every record with the first of store.keys, so that the others can be dropped
    Rekey,
}

#[derive(Subcommand)]
pub(in crate::cli) enum StoreAction {
    /// Check every file and record, and change nothing; exit with 1 if anything is damaged or lost
    Verify,
    /// Stop reporting what the store has lost, once you have restored what you can
    AcceptLoss,
}

#[derive(Subcommand)]
pub(in crate::cli) enum Installs {
    /// List every installation, or those that meet all the options given
    List {
        /// A part of the site's name, URL or id, in any letter case
        #[arg(long, value_name = "TEXT", value_parser = Filter::text)]
        search: Option<String>,
        /// active, removal_reported, removed or unreadable
        #[arg(long, value_parser = Status::parse)]
        status: Option<Status>,
        /// A plan's id, or paid, free or unknown
        #[arg(long, value_parser = Filter::text)]
        plan: Option<String>,
    },
    /// Show one installation and, if it has no token, why
    Show {
        /// The installation's instance id
        id: InstanceId,
    },
    /// Delete an installation's record and refresh token; the app stays installed at Wix
    Remove {
        /// The installation's instance id
        id: InstanceId,
    },
    /// Delete every record of a site, its queued and failed webhooks included; this cannot be undone
    Erase {
        /// The installation's instance id
        id: InstanceId,
    },
    /// Tell Wix that an installation's setup has ended
    Finish {
        /// The installation's instance id
        id: InstanceId,
    },
}

#[derive(Subcommand)]
pub(in crate::cli) enum Webhooks {
    /// List the failed webhooks
    List,
    /// Show one failed webhook, with its body
    Show {
        /// Its id, from the list
        id: JobId,
    },
    /// Put failed webhooks back in the queue
    Replay(Which),
    /// Delete failed webhooks
    Discard(Which),
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub(in crate::cli) struct Which {
    /// One webhook's id, from the list
    pub id: Option<JobId>,
    /// Every failed webhook
    #[arg(long)]
    all: bool,
}
