//! `twigcast check`.

use super::options::{LimitArgs, SubscriptionArgs};
use super::{Outcome, Status, say};
use std::io::{self, Write};

/// Checking stops after this many errors, since finding each one's line takes a pass over its file.
const MOST_ERRORS: usize = 100;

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
    writeln!(io::stdout(), "{valid}{}{}", counted(filter.alone_count(), "left alone"), counted(errors, "refused"))?;
    Ok(Status::of(true, errors > 0))
}
