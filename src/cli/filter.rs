//! `twigcast filter`.

use super::inputs::{NamedInput, Progress, sources};
use super::options::{self, LimitArgs, SubscriptionArgs};
use super::pool::{Budget, Pool};
use super::report::{Answers, Format, Printer};
use super::stats::Totals;
use super::{Outcome, Status, say};
use crate::filter::every_core;
use crate::store::Writer;
use crate::{Input, Matcher, Recipe, RecipeOptions, Select};
use std::cell::{Cell, RefCell};
use std::io::{self, Read, Write};
use std::path::PathBuf;
use std::time::{Duration, Instant};

/// A file of many documents is shared among the threads above this size, and is one task below it.
const LARGE_FILE: u64 = 1 << 20;
const FILES_IN_A_ROUND: usize = 2048;

#[derive(clap::Args)]
pub(super) struct Args {
    /// XML or JSON files, compressed or not, folders of them, and URLs [default: standard input]
    #[arg(value_name = "FILE|FOLDER|-")]
    inputs: Vec<PathBuf>,
    #[command(flatten)]
    subscriptions: SubscriptionArgs,
    #[command(flatten)]
    recipe: RecipeOptions,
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

pub(super) fn run(args: &Args, matches: &clap::ArgMatches) -> Outcome {
    let loading = Instant::now();
    let recipe = options::recipe(&args.recipe, &args.subscriptions.language)?;
    let filter = args.subscriptions.load(matches, args.limits.limits(), &mut Err)?;
    let archive = args
        .store
        .as_ref()
        .map(|path| super::store::with_bar(|progress| Writer::open_or_create(path, filter.limits(), progress)))
        .transpose()?;
    let threads = args.threads.map_or_else(every_core, usize::from);
    let new_matcher = |_| {
        let mut matcher = filter.matcher();
        matcher.set_select(args.select);
        matcher
    };
    let mut pool = Pool { matchers: (0..threads).map(new_matcher).collect() };
    let load_time = loading.elapsed();
    let filtering = Instant::now();

    let sources = sources(&args.inputs, recipe.format);
    let progress = Progress::new(&sources);
    let printer = RefCell::new(Printer::new(Totals::new(), &progress, archive));
    let format = match args {
        Args { count: true, .. } => Format::Count,
        Args { print: true, .. } => Format::Documents,
        Args { json: false, select: None, .. } => Format::Ids,
        _ => Format::Json,
    };
    let job =
        Job { recipe, format, selects: args.select.is_some(), archives: args.store.is_some(), progress: &progress };
    let done = job.filter_all(&sources, &mut pool, &printer);
    let finished = printer.borrow_mut().commit();
    progress.finish();
    finished.and(done)?;

    let filter_time = filtering.elapsed();
    let totals = printer.into_inner().totals;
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
    Ok(Status::of(totals.matches > 0, totals.errors > 0))
}

struct Job<'a> {
    recipe: Recipe,
    format: Format,
    selects: bool,
    archives: bool,
    progress: &'a Progress,
}

impl Job<'_> {
    fn answers(&self) -> Answers {
        Answers::new(self.format, self.selects, self.archives)
    }

    fn input<'r>(&self, source: &NamedInput, reader: impl Read + 'r) -> Input<'r> {
        let input = source.recipe(&self.recipe).frame(Input::from_reader(reader), source.charset());
        if self.format == Format::Documents || self.archives { input.keeping_documents() } else { input }
    }

    fn filter_all(
        &self,
        mut sources: &[NamedInput],
        pool: &mut Pool,
        printer: &RefCell<Printer<'_>>,
    ) -> io::Result<()> {
        let is_task = |source: &&NamedInput| {
            source.is_regular && (!source.recipe(&self.recipe).gives_many() || source.size() < Some(LARGE_FILE))
        };
        while !sources.is_empty() {
            let count = if pool.matchers.len() > 1 {
                sources.iter().take(FILES_IN_A_ROUND).take_while(is_task).count()
            } else {
                0
            };
            let mut turns = sources.iter();
            let mut print_next = |filter: &mut dyn FnMut(&NamedInput) -> io::Result<u64>| {
                turns.next().map_or(Ok(()), |source| self.in_turn(source, printer, filter))
            };
            let print = |(answers, bytes): &mut (Answers, u64)| printer.borrow_mut().print(answers).map(|()| *bytes);
            let task = |matcher: &mut _, source, budget: &_| self.filter_whole(source, matcher, budget);
            let mut left = pool.round(sources[..count].iter(), task, |whole, budget| {
                let Some(mut whole) = whole else { return Ok(Some(None)) };
                budget.release(&whole.0);
                print_next(&mut |_| print(&mut whole)).map(|()| None)
            })?;
            left.extend((count == 0).then_some(None));
            for mut whole in left {
                print_next(&mut |source| {
                    whole.as_mut().map_or_else(|| self.filter_stream(source, pool, printer), print)
                })?;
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
        filter: impl FnOnce(&NamedInput) -> io::Result<u64>,
    ) -> io::Result<()> {
        printer.borrow_mut().begin_source(&source.name, source.recipe(&self.recipe).gives_many(), self.format);
        let bytes = filter(source)?;
        let mut printer = printer.borrow_mut();
        printer.totals.bytes += bytes;
        options::warning_of_no_record(&self.recipe, &source.name, printer.number())
            .map_or(Ok(()), |warning| printer.say(warning))
    }

    /// A file's answers and size, unless it cannot be opened or they are too many to hold.
    fn filter_whole(&self, source: &NamedInput, matcher: &mut Matcher, budget: &Budget) -> Option<(Answers, u64)> {
        let (mut input, mut answers) = (self.input(source, source.open(self.progress).ok()?), self.answers());
        budget.fill(matcher, &mut input, &mut answers, false).1.then(|| (answers, input.offset()))
    }

    fn filter_stream(&self, source: &NamedInput, pool: &mut Pool, printer: &RefCell<Printer<'_>>) -> io::Result<u64> {
        let is_shared = pool.matchers.len() > 1 && source.recipe(&self.recipe).gives_many();
        let file = is_shared.then(|| source.open_shared(self.progress)).flatten();
        let reader = match file.as_ref().map_or_else(|| source.open(self.progress), |file| Ok(Box::new(file))) {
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
