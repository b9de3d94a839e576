//! `twigcast check`.

use super::options::{LimitArgs, SubscriptionArgs};
use super::{Outcome, Status, say};
use crate::FilterBuilder;
use std::io::{self, Write};
use std::path::PathBuf;

/// Checking stops after this many errors, since finding each one's line takes a pass over its file.
const MOST_ERRORS: usize = 100;
const MOST_NAMED: usize = 5;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    subscriptions: SubscriptionArgs,
    /// Check a broker's config, and the files that it names
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Take a warning for an error
    #[arg(long)]
    strict: bool,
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
    let config = args.config.as_deref().map(super::serve::config_in).transpose()?;
    let limits = config.as_ref().map_or_else(|| args.limits.limits(), |config| config.limits.clone());
    let mut builder = FilterBuilder::with_limits(limits.clone());
    if let Some(config) = &config {
        crate::broker::add_files(config, &mut builder, &mut report)?;
    }
    if config.is_none() || !args.subscriptions.is_empty() {
        args.subscriptions.add_to(&mut builder, matches, &mut report)?;
    }
    let warnings = builder.warnings().inspect(|warning| say(format!("warning: {warning}"))).count();
    let (mut examples, mut failing) = (0, 0);
    for (file, rule) in std::mem::take(&mut builder.with_examples) {
        let (count, faults) = super::examples::faults(&file, &rule, &limits);
        (examples, failing) = (examples + count, failing + faults.len());
        faults.into_iter().for_each(say);
    }
    if let Some((config, path)) = config.as_ref().zip(args.config.as_ref()) {
        crate::broker::check(config).map_err(|why| format!("{}: {why}", path.display()))?;
    }
    let filter = builder.build();
    let [path, twig, general] = filter.plan_counts();
    let valid = format!("{} valid ({path} path, {twig} twig, {general} general)", filter.len());
    let counted = |count, what| if count > 0 { format!(", {count} {what}") } else { String::new() };
    let alone = filter.left_alone();
    writeln!(io::stdout(), "{valid}{}{}", counted(alone.len(), "left alone"), counted(errors, "refused"))?;
    if examples > 0 {
        writeln!(io::stdout(), "{} of {examples} examples hold", examples - failing)?;
    }
    if !alone.is_empty() {
        let some = alone[..alone.len().min(MOST_NAMED)].join(", ");
        writeln!(
            io::stdout(),
            "Each that is left alone costs time of its own, such as {some}. `twigcast explain` says why."
        )?;
    }
    Ok(Status::of(true, errors + failing > 0 || (args.strict && warnings > 0)))
}
