//! The options of `wixgate import`. These comments are the text of `--help`.

use std::path::PathBuf;

#[derive(clap::Args)]
pub(in crate::cli) struct Import {
    /// The file to read, or - for standard input
    pub file: PathBuf,
    /// Report what would change, and write nothing
    #[arg(long)]
    pub dry_run: bool,
    /// First try a sample of the refresh tokens with Wix, and write nothing if they do not work
    #[arg(long)]
    pub verify: bool,
    /// Import the good rows even if some are bad, or what can be read of a damaged backup
    #[arg(long)]
    pub skip_invalid: bool,
    /// Replace a stored refresh token that differs from the file's; from an export or a backup, the whole record
    #[arg(long)]
    pub overwrite: bool,
    /// The column of instance ids: its name, its dotted path in JSON, or its number from 1
    #[arg(long, value_name = "COLUMN")]
    pub id_column: Option<String>,
    /// The column of refresh tokens, given in the same way; "none" imports the ids alone
    #[arg(long, value_name = "COLUMN")]
    pub token_column: Option<String>,
}
