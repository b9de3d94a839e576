//! `twigcast check`.

use super::options::{LimitArgs, SubscriptionArgs};
use super::{Outcome, Status, say};
use std::io::{self, Write};

/// Checking stops after this many errors, since finding each one's line takes a pass over its file.
const MOST_ERRORS: usize = 100;
const MOST_NAMED: usize = 5;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    subscriptions: SubscriptionArgs,
    #[command(flatten)]
    limits: LimitArgs,
}

pub(super) fn run(args: &Args, matches: &clap::ArgMatches) -> Outcome {
    let mut errors = 0;
    let mut report = |error| {
        errors += 1;
        if errors == MOST_ERRORS {
            return Err(error);
        }
        say(error);
        Ok(())
    };
    let filter = args.subscriptions.load(matches, args.limits.limits(), &mut report)?;
    let [path, twig, general] = filter.plan_counts();
    let valid = format!("{} valid ({path} path, {twig} twig, {general} general)", filter.len());
    let counted = |count, what| if count > 0 { format!(", {count} {what}") } else { String::new() };
    let alone = filter.left_alone();
    writeln!(io::stdout(), "{valid}{}{}", counted(alone.len(), "left alone"), counted(errors, "refused"))?;
    if !alone.is_empty() {
        let some = alone[..alone.len().min(MOST_NAMED)].join(", ");
        writeln!(
            io::stdout(),
            "Each that is left alone costs time of its own, such as {some}. `twigcast explain` says why."
        )?;
    }
    Ok(Status::of(true, errors > 0))
}
