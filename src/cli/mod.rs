//! The command line: arguments in, text out. Exit statuses are grep's.

mod backup;
mod check;
mod client;
mod diff;
mod documents;
mod examples;
mod explain;
mod filter;
mod inputs;
mod options;
mod pool;
mod report;
mod serve;
mod stats;
mod store;
mod values;
mod web;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use std::fmt::Display;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// Match XML and JSON against many XPath subscriptions in one pass, and route them to their subscribers.
#[derive(Parser)]
#[command(name = "twigcast", version, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Print which subscriptions each document matches
    Filter(filter::Args),
    /// Validate subscriptions or a broker's config, and try the rules on their examples
    Check(check::Args),
    /// Print the documents whose matches differ between two versions of the subscriptions
    Diff(Box<diff::Args>),
    /// Show how an XPath runs and, on a document, where it stops matching
    Explain(explain::Args),
    /// Run the broker
    #[command(
        after_help = "Each option is also a variable (--max-body-size is TWIGCAST_MAX_BODY_SIZE) and a key of the config."
    )]
    Serve(Box<serve::Args>),
    /// Copy a broker's data folder, even while it runs
    Backup(backup::Args),
    /// Publish documents to a broker
    Pub(client::PubArgs),
    /// Print the documents that a broker matches to an XPath
    Sub(client::SubArgs),
    /// Archive documents, and query them
    #[command(subcommand)]
    Store(store::Command),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
    /// Write a man page for each command into a folder
    Manual { folder: PathBuf },
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Status {
    Found = 0,
    NothingFound = 1,
    Failed = 2,
}

impl Status {
    fn of(is_found: bool, has_errors: bool) -> Status {
        match (has_errors, is_found) {
            (true, _) => Status::Failed,
            (false, true) => Status::Found,
            (false, false) => Status::NothingFound,
        }
    }
}

type Error = Box<dyn std::error::Error + Send + Sync>;
type Outcome = Result<Status, Error>;

/// A line on stderr. There is nowhere to report that this failed.
fn say(message: impl Display) {
    let _ = io::stderr().write_all(format!("twigcast: {message}\n").as_bytes());
}

fn is_closed_pipe(error: &Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}

/// Ignores a closed pipe. It is for output that only reports on the real work, which must go on unread.
fn unless_unread(written: io::Result<()>) -> io::Result<()> {
    written.or_else(|error| if error.kind() == io::ErrorKind::BrokenPipe { Ok(()) } else { Err(error) })
}

fn run() -> Outcome {
    let matches = Cli::command().get_matches();
    let own = matches.subcommand().map_or(&matches, |subcommand| subcommand.1);
    match Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit()).command {
        Command::Filter(args) => filter::run(&args, own),
        Command::Check(args) => check::run(&args, own),
        Command::Diff(args) => diff::run(&args),
        Command::Explain(args) => explain::run(&args),
        Command::Serve(_) => serve::run(own),
        Command::Backup(args) => backup::run(&args),
        Command::Pub(args) => client::publish(&args),
        Command::Sub(args) => client::subscribe(&args),
        Command::Store(command) => store::run(&command),
        Command::Completions { shell } => completions(shell),
        Command::Manual { folder } => manual(&folder),
    }
}

/// Runs the program with the process's arguments.
pub fn main() -> ExitCode {
    let status = run().unwrap_or_else(|error| {
        // A reader that closes the pipe, as `head` does, has what it wanted.
        if is_closed_pipe(&error) {
            return Status::Found;
        }
        say(error);
        Status::Failed
    });
    ExitCode::from(status as u8)
}

fn completions(shell: clap_complete::Shell) -> Outcome {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "twigcast", &mut script);
    io::stdout().write_all(&script)?;
    Ok(Status::Found)
}

fn manual(folder: &Path) -> Outcome {
    let written = std::fs::create_dir_all(folder).and_then(|()| clap_mangen::generate_to(Cli::command(), folder));
    written.map(|()| Status::Found).map_err(|error| format!("{}: {error}", folder.display()).into())
}
