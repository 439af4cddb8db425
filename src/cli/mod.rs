//! The commands. Results go to standard output, and everything else to standard error.

#[macro_use]
mod output;

mod args;
mod check;
#[cfg(feature = "demo")]
mod demo;
mod export;
pub(crate) mod import;
mod init;
mod manage;
mod run;
mod session;

use std::io;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use self::args::{Args, Command};
use crate::config::{Config, ConfigError};
use crate::telemetry::log;

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let args = Args::parse();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build_local(Default::default());
    let outcome = runtime.map_err(Failure::from).and_then(|runtime| {
        let outcome = runtime.block_on(dispatch(args));
        runtime.shutdown_background();
        outcome
    });
    log::flush();
    let (code, message) = match outcome {
        Ok(()) | Err(Failure::ReaderLeft) => return ExitCode::SUCCESS,
        Err(Failure::Failed(message)) => (1, message),
        Err(Failure::Usage(message)) => (2, message),
    };
    note!("error: {message}");
    ExitCode::from(code)
}

async fn dispatch(Args { config: file, command }: Args) -> Outcome {
    let config = || Config::load(&file);
    match command {
        Command::Run => run::run(&file, config()?).await,
        Command::Check { online } => check::check(&file, config()?, online).await,
        Command::Init(options) => init::init(&file, &options),
        #[cfg(feature = "demo")]
        Command::Demo(options) => demo::demo(options).await,
        Command::Installs { action, json } => manage::installs(config()?, action, json).await,
        Command::Token { id, json } => manage::token(config()?, id, json).await,
        Command::Webhooks { action, json } => manage::webhooks(config()?, action, json).await,
        Command::Import(options) => import::import(config()?, options).await,
        Command::Export { file, force } => export::export(config()?, file.as_deref(), force).await,
        Command::Rekey => manage::rekey(config()?).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Args::command(), "wixgate", &mut script);
            say!("{}", String::from_utf8_lossy(&script).trim_end())
        }
    }
}

type Outcome<T = ()> = Result<T, Failure>;

#[derive(Debug)]
enum Failure {
    /// Bad usage or a bad config.
    Usage(String),
    Failed(String),
    /// Standard output was closed, as `head` does when it has enough.
    ReaderLeft,
}

impl Failure {
    fn of(error: impl ToString) -> Self {
        Self::Failed(error.to_string())
    }
}

impl From<ConfigError> for Failure {
    fn from(error: ConfigError) -> Self {
        Self::Usage(error.to_string())
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::of(error)
    }
}
