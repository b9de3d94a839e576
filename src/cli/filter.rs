//! `twigcast filter`.

use super::inputs::{NamedInput, Progress, sources};
use super::options::{self, HeaderArgs, LimitArgs, SubscriptionArgs};
use super::pool::{Budget, Pool};
use super::report::{Answers, Format, Output, Printer};
use super::stats::Totals;
use super::values::{Columns, Raw};
use super::{Outcome, Status, say};
use crate::filter::every_core;
use crate::input::{Choice, Content};
use crate::store::Writer;
use crate::{Filter, FilterBuilder, Input, Limits, Matcher, Recipe, RecipeOptions, Select};
use std::cell::{Cell, RefCell};
use std::io::{self, Read, Write};
use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

/// A file of many documents is shared among the threads above this size, and is one task below it.
const LARGE_FILE: u64 = 1 << 20;
const FILES_IN_A_ROUND: usize = 2048;

#[derive(clap::Args)]
pub(super) struct Args {
    /// XML or JSON files, compressed or not, folders, zips and tars of them, and URLs [default: standard input]
    #[arg(value_name = "FILE|FOLDER|-")]
    inputs: Vec<PathBuf>,
    #[command(flatten)]
    subscriptions: SubscriptionArgs,
    #[command(flatten)]
    recipe: RecipeOptions,
    #[command(flatten)]
    headers: HeaderArgs,
    /// Print NAME<tab>N for every document
    #[arg(long, conflicts_with_all = ["json", "print", "select"])]
    count: bool,
    /// Print a JSON line for every document
    #[arg(long)]
    json: bool,
    /// Also report what each match selects (implies --json)
    #[arg(long, value_name = "FORM", value_parser = super::options::select_form())]
    select: Option<Select>,
    /// Print the matching documents themselves
    #[arg(long, conflicts_with_all = ["json", "select"])]
    print: bool,
    /// Print each selected string on a line, and nothing else
    #[arg(long, conflicts_with_all = ["count", "json", "print"])]
    raw: bool,
    /// Print CSV with this column, and a row for each matching document; repeatable
    #[arg(long, value_name = "NAME=XPATH", value_parser = column, conflicts_with_all = ["count", "json", "print", "select", "raw"])]
    column: Vec<(String, String)>,
    /// Take the readable documents that match nothing, instead of the matching ones
    #[arg(long, conflicts_with_all = ["count", "select", "raw"])]
    invert: bool,
    /// Print only the ids that matched no document, one on a line
    #[arg(long, conflicts_with_all = ["count", "json", "print", "select", "raw", "column", "invert"])]
    unused: bool,
    /// Also archive the matching documents in this store
    #[arg(long, value_name = "DB")]
    store: Option<PathBuf>,
    /// How many threads filter; the output keeps the input's order [default: every core]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
    /// End with a JSON line of totals and timings on stderr
    #[arg(long)]
    stats: bool,
    #[command(flatten)]
    limits: LimitArgs,
}

fn column(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(name, xpath)| (name.into(), xpath.into())).ok_or("expected NAME=XPATH")
}

impl Args {
    /// Columns without any subscription are those of every document.
    fn filter(&self, matches: &clap::ArgMatches) -> Result<Filter, crate::SubscriptionError> {
        if self.column.is_empty() || !self.subscriptions.is_empty() {
            return self.subscriptions.load(matches, self.limits.limits(), &mut Err);
        }
        let mut builder = FilterBuilder::with_limits(self.limits.limits());
        builder.add(crate::Subscription::new("all", "true()")).map(|()| builder.build())
    }

    fn output(&self, filter: &Filter) -> Result<Output, super::Error> {
        let format = match self {
            Args { unused: true, .. } => Format::Unused((0..filter.len()).map(|_| false.into()).collect()),
            Args { count: true, .. } => Format::Count,
            Args { print: true, .. } => Format::Documents,
            Args { raw: true, .. } => Format::Raw(Raw::new(filter, self.select)),
            Args { column, .. } if !column.is_empty() => {
                Format::Columns(Columns::new(column, &self.subscriptions.language.defaults()?, filter.limits())?)
            }
            Args { json: false, select: None, .. } => Format::Ids,
            _ => Format::Json,
        };
        Ok(Output { format, selects: self.select.is_some(), archives: self.store.is_some(), is_inverted: self.invert })
    }
}

pub(super) fn run(args: &Args, matches: &clap::ArgMatches) -> Outcome {
    let loading = Instant::now();
    let recipe = options::recipe(&args.recipe, &args.subscriptions.language)?;
    let filter = args.filter(matches)?;
    let output = args.output(&filter)?;
    filter.warning_of_split(&recipe).into_iter().for_each(|warning| say(format!("warning: {warning}")));
    let archive = args
        .store
        .as_ref()
        .map(|path| super::store::with_bar(|progress| Writer::open_or_create(path, filter.limits(), progress)))
        .transpose()?;
    // Whether a match is a repeat depends on the documents before it.
    let threads = if filter.remembers() { 1 } else { args.threads.map_or_else(every_core, usize::from) };
    let new_matcher = |_| {
        let mut matcher = filter.matcher();
        matcher.set_select(args.select.or(args.raw.then_some(Select::Text)));
        matcher
    };
    let mut pool = Pool { matchers: (0..threads).map(new_matcher).collect() };
    let load_time = loading.elapsed();
    let filtering = Instant::now();

    let mut choice = recipe.choice.clone();
    let sources = sources(&args.inputs, &mut choice);
    let progress = Progress::new(&sources);
    let printer = RefCell::new(Printer::new(Totals::new(), &progress, archive));
    if let Format::Columns(columns) = &output.format {
        io::stdout().write_all(&columns.header())?;
    }
    let job =
        Job { recipe, output, headers: args.headers.seen(), limits: filter.limits().clone(), progress: &progress };
    let done = job.filter_all(&sources, &mut choice, &mut pool, &printer);
    let finished = printer.borrow_mut().commit();
    progress.finish();
    finished.and(done)?;

    let filter_time = filtering.elapsed();
    let Printer { totals, mut has_found, .. } = printer.into_inner();
    if let Format::Unused(used) = &job.output.format {
        let unused = filter.entries().filter(|entry| !used[entry.number()].load(Ordering::Relaxed));
        let lines: String = unused.flat_map(|entry| [entry.id(), "\n"]).collect();
        has_found = !lines.is_empty();
        io::stdout().write_all(lines.as_bytes())?;
    }
    choice.skipped().into_iter().for_each(say);
    if let Some(hint) = pool.matchers.iter().find_map(Matcher::namespace_hint).filter(|_| totals.matches == 0) {
        say(format!("nothing matched. Hint: {hint}"));
    }
    if let Some(hint) = pool.matchers.iter().find_map(Matcher::exponent_hint) {
        say(format!("warning: the compared value {hint}"));
    }
    if args.stats {
        writeln!(io::stderr(), "{}", totals.line(&filter, load_time, filter_time, &pool.matchers))?;
    }
    // The process is about to end, and freeing a million subscriptions takes time.
    std::mem::forget((pool, filter));
    Ok(Status::of(has_found, totals.errors > 0))
}

struct Job<'a> {
    recipe: Recipe,
    output: Output,
    headers: &'a [(String, String)],
    limits: Limits,
    progress: &'a Progress,
}

impl Job<'_> {
    fn answers(&self) -> Answers<'_> {
        Answers::new(&self.output)
    }

    fn gives_many(&self, source: &NamedInput) -> bool {
        self.recipe.for_file(&source.name).gives_many()
    }

    fn input<'r>(&'r self, source: &'r NamedInput, reader: impl Read + 'r) -> Input<'r> {
        let input = self.recipe.for_file(&source.name).frame(Input::from_reader(reader), source.charset());
        let input = input.with_source(&source.name).with_headers(self.headers);
        if self.output.needs_documents() { input.keeping_documents() } else { input }
    }

    fn filter_all(
        &self,
        mut sources: &[NamedInput],
        choice: &mut Choice,
        pool: &mut Pool,
        printer: &RefCell<Printer<'_>>,
    ) -> io::Result<()> {
        let is_task =
            |source: &&NamedInput| source.is_regular && (!self.gives_many(source) || source.size() < Some(LARGE_FILE));
        while !sources.is_empty() {
            let count = if pool.matchers.len() > 1 {
                sources.iter().take(FILES_IN_A_ROUND).take_while(is_task).count()
            } else {
                0
            };
            let mut turns = sources.iter();
            let print = |source, (answers, bytes): &mut (Answers<'_>, u64)| {
                self.in_turn(source, printer, || printer.borrow_mut().print(answers).map(|()| *bytes))
            };
            let task = |matcher: &mut _, source, budget: &_| self.filter_whole(source, matcher, budget);
            let mut left = pool.round(sources[..count].iter(), task, |whole, budget| {
                let Some(mut whole) = whole else { return Ok(Some(None)) };
                budget.release(&whole.0);
                turns.next().map_or(Ok(()), |source| print(source, &mut whole)).map(|()| None)
            })?;
            left.extend((count == 0).then_some(None));
            for (whole, source) in left.into_iter().zip(&mut turns) {
                match whole {
                    Some(mut whole) => print(source, &mut whole)?,
                    None => self.filter_streams(source, choice, pool, printer)?,
                }
            }
            printer.borrow_mut().flush()?;
            sources = turns.as_slice();
        }
        Ok(())
    }

    /// `filter` prints the source's answers, and returns its size.
    fn in_turn(
        &self,
        source: &NamedInput,
        printer: &RefCell<Printer<'_>>,
        filter: impl FnOnce() -> io::Result<u64>,
    ) -> io::Result<()> {
        printer.borrow_mut().begin_source(&source.name, self.gives_many(source), &self.output);
        let bytes = filter()?;
        let mut printer = printer.borrow_mut();
        printer.totals.bytes += bytes;
        options::warning_of_no_record(&self.recipe, &source.name, printer.number())
            .map_or(Ok(()), |warning| printer.say(warning))
    }

    /// A file's answers and size, unless it cannot be opened, is a bundle, or they are too many to hold.
    fn filter_whole(&self, source: &NamedInput, matcher: &mut Matcher, budget: &Budget) -> Option<(Answers<'_>, u64)> {
        let Ok(Content::Plain(reader)) = source.open(self.progress, 0) else { return None };
        let (mut input, mut answers) = (self.input(source, reader), self.answers());
        budget.fill(matcher, &mut input, &mut answers, false).1.then(|| (answers, input.offset()))
    }

    /// Filters an input as it is read, or each member of a bundle.
    fn filter_streams(
        &self,
        source: &NamedInput,
        choice: &mut Choice,
        pool: &mut Pool,
        printer: &RefCell<Printer<'_>>,
    ) -> io::Result<()> {
        if !source.is_regular {
            printer.borrow_mut().commit()?;
        }
        source.each(self.progress, choice, self.limits.max_document_size, &mut |source, content| {
            self.in_turn(source, printer, || self.filter_stream(source, content, pool, printer))
        })
    }

    fn filter_stream(
        &self,
        source: &NamedInput,
        content: io::Result<Box<dyn Read + '_>>,
        pool: &mut Pool,
        printer: &RefCell<Printer<'_>>,
    ) -> io::Result<u64> {
        let is_shared = pool.matchers.len() > 1 && self.gives_many(source) && content.is_ok();
        let file = is_shared.then(|| source.open_shared(self.progress)).flatten();
        let reader = match content.map(|content| file.as_ref().map_or(content as Box<dyn Read>, |file| Box::new(file)))
        {
            Ok(reader) => reader,
            Err(error) => {
                let mut answers = self.answers();
                answers.add_error(None, error.to_string());
                return printer.borrow_mut().print(&mut answers).map(|()| 0);
            }
        };
        let waited = Cell::new(Duration::ZERO);
        let mut input = self.input(source, Flushing { reader, printer, waited: &waited, is_live: !source.is_regular });
        pool.run(
            &mut input,
            file.as_ref(),
            &|| self.answers(),
            || waited.take(),
            |answers| printer.borrow_mut().print(answers),
        )?;
        Ok(input.offset())
    }
}

/// Writes out the answers so far before each read, since a live stream may keep it waiting.
struct Flushing<'a, 'p> {
    reader: Box<dyn Read + 'a>,
    printer: &'a RefCell<Printer<'p>>,
    waited: &'a Cell<Duration>,
    is_live: bool,
}

impl Read for Flushing<'_, '_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let start = Instant::now();
        // If the output is closed, reading ends too. Printing then meets the same error.
        let mut printer = self.printer.borrow_mut();
        let count =
            if self.is_live { printer.commit() } else { printer.flush() }.and_then(|()| self.reader.read(buffer));
        self.waited.set(self.waited.get() + start.elapsed());
        count
    }
}
