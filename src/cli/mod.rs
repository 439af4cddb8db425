//! The command line: each command parses its arguments, calls the folders below, and prints.
//! Results go to standard output, and everything else to standard error.

mod args;
mod check;
mod explain;
mod import;
mod init;
mod store;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use self::args::{Args, Command};
use crate::command::{Failure, Outcome, settings};
use crate::telemetry::log;

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    if let Some(failed) = crate::child::launcher::run_if_asked() {
        return failed;
    }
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
        Err(Failure::Exit(code)) => return ExitCode::from(code),
        Err(Failure::Failed(message)) => (1, message),
        Err(Failure::Usage(message)) => (2, message),
    };
    note!("error: {message}");
    ExitCode::from(code)
}

async fn dispatch(Args { config: file, command }: Args) -> Outcome {
    let file = file.as_deref();
    match command {
        Command::Run { command } => crate::child::run(file, &command).await,
        Command::Check(options) => check::check(file, options).await,
        Command::Explain(options) => explain::explain(file, options).await,
        Command::Init(options) => init::init(settings::file(file), &options),
        #[cfg(feature = "demo")]
        Command::Demo(options) => crate::dev::demo::demo(file, options).await,
        #[cfg(feature = "demo")]
        Command::Dev(options) => crate::dev::project::dev(file, options).await,
        Command::Store(command) => store::execute(settings::load(file)?, command).await,
        Command::Import(options) => import::import(settings::load(file)?, options).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Args::command(), "wixgate", &mut script);
            say!("{}", String::from_utf8_lossy(&script).trim_end())
        }
    }
}
