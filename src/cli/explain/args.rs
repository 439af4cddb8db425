//! The options of `wixgate explain`. These comments are the text of `--help`.

use std::net::IpAddr;
use std::path::PathBuf;

#[derive(clap::Args)]
#[command(
    after_help = "Exit status: 0 if the request would pass, and 1 if it would be refused or only Wix can tell."
)]
pub(in crate::cli) struct Options {
    /// The request's URL, or its path and query, in quotes. `-` reads it from standard input
    pub(super) url: String,
    /// A request header, as 'Name: value'. May be repeated
    #[arg(long = "header", short = 'H', value_name = "HEADER")]
    pub(super) headers: Vec<String>,
    /// A file with the body of a webhook or a plugin call. `-` reads standard input
    #[arg(long, value_name = "FILE")]
    pub(super) body: Option<PathBuf>,
    /// The request's method [default: GET, or POST with --body]
    #[arg(long, short = 'X')]
    pub(super) method: Option<String>,
    /// The address that the connection comes from, for access.tag_networks and server.trusted_proxies
    #[arg(long, value_name = "ADDRESS", default_value = "203.0.113.1")]
    pub(super) client: IpAddr,
    /// Ask Wix what the running gateway would ask, such as whose an access token is. Nothing changes at Wix
    #[arg(long)]
    pub(super) online: bool,
    /// Use the local secrets and the simulator of `wixgate dev`, in place of the config's own
    #[cfg(feature = "demo")]
    #[arg(long)]
    pub(super) dev: bool,
}
