//! `twigcast explain`.

use super::inputs::{Progress, sources};
use super::options::{HeaderArgs, LimitArgs, XPathArgs};
use super::{Outcome, Status, say};
use crate::filter::Member;
use crate::filter::explain::{PlanSummary, Trial};
use crate::input::{Content, ReadOptions, Reader};
use crate::tree::Tree;
use crate::{Document, FilterBuilder, Format, Input, Matches, Subscription};
use std::io::{self, Write};
use std::path::PathBuf;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The XPath to explain, or with -s a subscription's id
    xpath: String,
    /// A subscription file or folder. It also says which rule of the group wins on the document
    #[arg(short = 's', long, value_name = "PATH")]
    subscriptions: Vec<PathBuf>,
    /// A document to try it on
    #[arg(value_name = "FILE|-")]
    file: Option<PathBuf>,
    /// Also print the compiled tables
    #[arg(long)]
    tables: bool,
    /// Compile this XPath into the same tables; repeatable
    #[arg(long, value_name = "XPATH", requires = "tables")]
    with: Vec<String>,
    #[command(flatten)]
    language: XPathArgs,
    #[command(flatten)]
    headers: HeaderArgs,
    /// auto, xml or json; auto takes what begins with { or [ for JSON
    #[arg(long, value_name = "FORMAT", default_value_t)]
    format: Format,
    /// Repair the document as `filter --lenient` does
    #[arg(long)]
    lenient: bool,
    #[command(flatten)]
    limits: LimitArgs,
}

pub(super) fn run(args: &Args) -> Outcome {
    let limits = args.limits.limits();
    let defaults = args.language.defaults()?;
    let mut builder = FilterBuilder::with_limits(limits.clone());
    builder.set_files_version(defaults.version);
    builder.set_files_variables(defaults.variables.clone());
    args.subscriptions.iter().try_for_each(|path| builder.add_path(path, &defaults.namespaces))?;
    let rules = builder.build();
    let rule = match args.subscriptions.is_empty() {
        true => defaults.subscription(String::new(), &args.xpath),
        false => rules.get(&args.xpath).ok_or_else(|| format!("there is no subscription {:.130}", args.xpath))?,
    };
    let parsed = rule.parse(&limits)?;
    let plan = PlanSummary::of(&parsed, rule.version(), &limits);
    plan.warnings.iter().for_each(|warning| say(format!("warning: {warning}")));
    let mut out = io::stdout().lock();
    write!(out, "{plan}")?;
    if args.tables {
        let mut builder = FilterBuilder::with_limits(limits.clone());
        builder.add(Subscription { id: "0".into(), ..rule.clone() })?;
        for (xpath, index) in args.with.iter().zip(1..) {
            builder.add(defaults.subscription(index.to_string(), xpath))?;
        }
        write!(out, "\n{}", builder.build().listing())?;
    }
    if args.file.as_ref().is_some_and(|file| file.is_dir()) {
        return Err("explain takes one file, not a folder".into());
    }
    let Some(source) = args.file.clone().and_then(|file| sources(&[file], &mut Default::default()).pop()) else {
        return Ok(Status::Found);
    };

    let mut tree = Tree::new(limits.max_tree_memory);
    let progress = Progress::hidden();
    let opened =
        source.open(&progress, limits.max_document_size).map_err(|error| format!("{}: {error}", source.name))?;
    let Content::Plain(content) = opened else { return Err("explain takes one document, not a zip or a tar".into()) };
    let mut input = Input::from_reader(content)
        .with_source(&source.name)
        .with_headers(args.headers.seen())
        .with(ReadOptions::new(args.format, source.charset(), args.lenient));
    input = if rule.policy().group.is_some() { input.keeping_documents() } else { input };
    let read = Reader::new(&limits).only(&mut input, 0, &mut tree);
    read.map_err(|error| format!("{}:{}:{}: {}", source.name, error.line(), error.column(), error.message()))?;
    let trial = Trial::of(rule.xpath(), &parsed, &tree, &limits)?;
    write!(out, "\n{}", trial.described(&source.name))?;
    if let Some((group, document)) = rule.policy().group.as_ref().zip(input.wanted_document()) {
        let options = ReadOptions::accepted(input.settled_format(), input.settled_charset());
        let mut matcher = rules.matcher();
        write_contest(matcher.match_within(Default::default(), Document { options, ..document })?, group, &mut out)?;
    }
    Ok(Status::of(trial.is_match, false))
}

/// Says which rule of the group won over which.
fn write_contest(matches: Matches<'_>, group: &str, out: &mut impl Write) -> io::Result<()> {
    let is_member = |rule: Member<'_>| rule.policy().group.as_deref() == Some(group);
    let named = |rule: Member<'_>| format!("{} (priority {})", rule.id(), rule.policy().priority);
    let losers = matches.overruled_members().into_iter().map(|pair| pair.0).filter(|&rule| is_member(rule));
    let losers: Vec<_> = losers.map(named).collect();
    match matches.iter().map(|found| found.entry).find(|&rule| is_member(rule)).map(named) {
        None => writeln!(out, "\nIn the group {group}, no rule counts.")?,
        Some(winner) if losers.is_empty() => writeln!(out, "\nIn the group {group}, only {winner} matches.")?,
        Some(winner) => writeln!(out, "\nIn the group {group}, {winner} wins over {}.", losers.join(", "))?,
    }
    let mut failures = matches.failures().filter(|failure| is_member(failure.entry));
    failures.try_for_each(|failure| writeln!(out, "{}: {}", failure.id(), failure.message()))
}
