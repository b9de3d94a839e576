//! `twigcast diff`.
//!
//! The rules that differ, and the others of their groups, are compiled into one filter in both their versions. So a
//! document is matched once, however many rules are the same.

use super::documents::{self, DocumentReader, Receiver};
use super::inputs::{Progress, sources};
use super::options::{self, HeaderArgs, LimitArgs, XPathArgs};
use super::report::in_one_field;
use super::{Error, Outcome, Status, say};
use crate::broker::support::time;
use crate::input::{ReadOptions, Reader};
use crate::store::Scope;
use crate::xml::About;
use crate::{Document, DocumentError, Filter, FilterBuilder, Limits, Matcher, Policy, RecipeOptions, Subscription};
use hashbrown::HashSet;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver as Batches, SyncSender, sync_channel};

/// Documents go to the matching thread together, up to this many bytes.
const BATCH_BYTES: usize = 256 << 10;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The subscriptions as they were: a file, or a folder of *.xpath and *.toml files
    old: PathBuf,
    /// The subscriptions as they are to be
    new: PathBuf,
    /// The documents, as `filter` takes them [default: standard input]
    #[arg(value_name = "FILE|FOLDER|-", conflicts_with = "store")]
    inputs: Vec<PathBuf>,
    /// Take the documents of this archive instead
    #[arg(long, value_name = "DB")]
    store: Option<PathBuf>,
    /// Only those stored at or after this time: 2026-01-31T12:00:00Z, 2026-01-31, or an age such as 7d
    #[arg(long, value_name = "TIME", value_parser = time::parse, requires = "store")]
    since: Option<i64>,
    /// Only those stored before this time
    #[arg(long, value_name = "TIME", value_parser = time::parse, requires = "store")]
    until: Option<i64>,
    #[command(flatten)]
    language: XPathArgs,
    #[command(flatten)]
    recipe: RecipeOptions,
    #[command(flatten)]
    headers: HeaderArgs,
    #[command(flatten)]
    limits: LimitArgs,
}

impl Args {
    fn rules(&self, path: &Path) -> Result<Filter, Error> {
        let (mut builder, defaults) = (FilterBuilder::with_limits(self.limits.limits()), self.language.defaults()?);
        builder.set_files_version(defaults.version);
        builder.set_files_variables(defaults.variables);
        builder.add_path(path, &defaults.namespaces)?;
        Ok(builder.build())
    }
}

/// The rule without what has no bearing on which documents it matches. A repeat counts as a match here.
fn bare(rule: Subscription) -> Subscription {
    let policy = Policy { key: None, once_per: None, when_changed: None, description: None, ..rule.policy().clone() };
    Subscription { select: None, subscriber: None, ..rule.with_policy(policy) }
}

struct Comparison {
    matcher: Matcher,
    /// In the order of the filter, which is that of the ids: each rule's id, and whether it is the new one.
    rules: Vec<(String, bool)>,
    has_differences: bool,
    has_errors: bool,
}

impl Comparison {
    fn of(old: &Filter, new: &Filter, limits: Limits) -> Result<Comparison, Error> {
        let both = || [(old, new, false), (new, old, true)].into_iter();
        let all =
            || both().flat_map(|(own, other, is_new)| own.subscriptions().map(move |it| (bare(it), other, is_new)));
        let differs = |rule: &Subscription, other: &Filter| other.get(rule.id()).map(bare).as_ref() != Some(rule);
        let changed = all().filter(|(rule, other, _)| differs(rule, other));
        let groups: HashSet<_> = changed.filter_map(|(rule, ..)| rule.policy().group.clone()).collect();
        let matters = |(rule, other, _): &(Subscription, &Filter, bool)| {
            rule.policy().group.as_ref().is_some_and(|group| groups.contains(group)) || differs(rule, other)
        };
        let mut chosen: Vec<_> = all().filter(matters).collect();
        chosen.sort_by(|a, b| (a.0.id(), a.2).cmp(&(b.0.id(), b.2)));
        let groups: hashbrown::HashMap<_, _> = groups.iter().zip(0..).collect();
        let (mut builder, mut rules) = (FilterBuilder::with_limits(limits), Vec::new());
        for (rule, _, is_new) in chosen {
            // The numbers sort as the ids do, which decides among equal priorities.
            let group = rule.policy().group.as_ref().map(|group| format!("{}-{is_new}", groups[group]));
            let (id, policy) = (format!("{:010}", rules.len()), Policy { group, ..rule.policy().clone() });
            rules.push((rule.id().to_owned(), is_new));
            builder.add(Subscription { id, ..rule.with_policy(policy) })?;
        }
        Ok(Comparison { matcher: builder.build().matcher(), rules, has_differences: false, has_errors: false })
    }

    fn compare(&mut self, item: &Item, out: &mut impl Write) -> io::Result<()> {
        let about = About { source: item.source.as_deref(), headers: &item.headers };
        let document = Document { bytes: &item.bytes, options: item.options, about };
        let matches = match self.matcher.match_within(Default::default(), document) {
            Ok(matches) => matches,
            Err(error) => {
                self.has_errors = true;
                say(format!("{}: {error}", item.name));
                return Ok(());
            }
        };
        for failure in matches.failures() {
            let (id, is_new) = &self.rules[failure.entry.number()];
            self.has_errors |= !failure.is_dynamic_error();
            let why = if failure.is_held_back() { "a rule before it in its group got none" } else { failure.message() };
            say(format!("{}: no answer for the {} {id}: {why}", item.name, if *is_new { "new" } else { "old" }));
        }
        let found: Vec<_> = matches.iter().map(|found| &self.rules[found.entry.number()]).collect();
        let changes = found.chunk_by(|a, b| a.0 == b.0).filter(|versions| versions.len() == 1);
        let changes: Vec<_> =
            changes.map(|only| format!("{}{}", if only[0].1 { '+' } else { '-' }, only[0].0)).collect();
        self.has_differences |= !changes.is_empty();
        if changes.is_empty() { Ok(()) } else { writeln!(out, "{}\t{}", in_one_field(&item.name), changes.join(" ")) }
    }

    fn run(mut self, batches: Batches<Vec<Item>>) -> io::Result<Comparison> {
        let mut out = BufWriter::new(io::stdout().lock());
        for batch in batches {
            batch.iter().try_for_each(|item| self.compare(item, &mut out))?;
            out.flush()?;
        }
        Ok(self)
    }
}

struct Item {
    name: String,
    bytes: Vec<u8>,
    options: ReadOptions,
    source: Option<String>,
    headers: Vec<(String, String)>,
}

/// Hands documents to the matching thread.
struct Feeder<'a> {
    batches: SyncSender<Vec<Item>>,
    batch: Vec<Item>,
    bytes: usize,
    headers: &'a [(String, String)],
}

impl Feeder<'_> {
    /// Fails if that thread has ended. It then has the cause.
    fn push(&mut self, item: Item) -> Result<(), Error> {
        self.bytes += size_of::<Item>() + item.bytes.len();
        self.batch.push(item);
        if self.bytes > BATCH_BYTES { self.before_waiting() } else { Ok(()) }
    }

    /// Returns how many inputs and documents could not be read.
    fn feed(&mut self, args: &Args) -> Result<usize, Error> {
        let Some(store) = &args.store else {
            let recipe = options::recipe(&args.recipe, &args.language)?;
            let (mut choice, reader) = (recipe.choice.clone(), Reader::new(&args.limits.limits()));
            let (sources, progress) = (sources(&args.inputs, &mut choice), &Progress::hidden());
            let headers = self.headers;
            return DocumentReader { recipe: &recipe, reader, progress, choice, headers }.read_all(&sources, self);
        };
        let scope = Scope { since: args.since, until: args.until, ..Scope::default() };
        super::store::open(store)?.each_document(&scope, |record, bytes| {
            let Document { bytes, options, about } = record.document(&bytes);
            let (source, headers) = (about.source.map(String::from), [self.headers, about.headers].concat());
            Ok(self.push(Item { name: record.id.to_string(), bytes: bytes.into(), options, source, headers }).is_ok())
        })?;
        Ok(0)
    }
}

impl Receiver for Feeder<'_> {
    fn receive(&mut self, document: &documents::Document<'_>) -> Result<bool, Error> {
        let (name, options) = (document.name.into(), ReadOptions::accepted(document.format, document.charset));
        let (source, headers) = (Some(document.source.into()), self.headers.into());
        self.push(Item { name, bytes: document.bytes.into(), options, source, headers }).map(|()| true)
    }

    fn describe(name: &str, error: &DocumentError) -> String {
        format!("{name}:{}:{}: {}", error.line(), error.column(), error.message())
    }

    fn before_waiting(&mut self) -> Result<(), Error> {
        self.bytes = 0;
        self.batches.send(std::mem::take(&mut self.batch)).map_err(|_| "the output has ended".into())
    }
}

pub(super) fn run(args: &Args) -> Outcome {
    let comparison = Comparison::of(&args.rules(&args.old)?, &args.rules(&args.new)?, args.limits.limits())?;
    let (batches, received) = sync_channel(2);
    let comparing = std::thread::Builder::new().stack_size(8 << 20).spawn(move || comparison.run(received))?;
    let mut feeder = Feeder { batches, batch: Vec::new(), bytes: 0, headers: args.headers.seen() };
    let (refused, flushed) = (feeder.feed(args), feeder.before_waiting());
    drop(feeder);
    let compared = comparing.join().map_err(|_| "the comparison has panicked")?;
    // Something was being printed, so something differs.
    if compared.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
        return Ok(Status::NothingFound);
    }
    let (Comparison { has_differences, has_errors, .. }, refused) = (compared?, refused?);
    // As with diff, 0 means that nothing differs.
    flushed.map(|()| Status::of(!has_differences, has_errors || refused > 0))
}
