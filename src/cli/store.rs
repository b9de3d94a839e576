//! `twigcast store`.

use super::documents::{Document, DocumentReader, Receiver};
use super::inputs::{Progress, sources};
use super::options::{FramingArgs, LimitArgs, XPathArgs};
use super::{Error, Outcome, Status, say};
use crate::size::parse as size;
use crate::store::{Arrival, Found, Query, Report, Retention, Scope, Store, StoreError, Writer};
use crate::xml::Parser;
use crate::{DocumentError, Select, time, xpath};
use serde_json::json;
use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::time::{Duration, Instant};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Archive documents, and print ID<tab>NAME for each
    Add(Box<AddArgs>),
    /// Print what an XPath selects in the archived documents
    Query(Box<QueryArgs>),
    /// Print a document, byte for byte
    Get { db: PathBuf, id: i64 },
    /// Print the XPFS tree with counts
    Schema { db: PathBuf },
    /// Check the file, the documents and the indexes
    Verify { db: PathBuf },
    /// Delete the oldest documents
    Prune(PruneArgs),
}

#[derive(clap::Args)]
pub(super) struct AddArgs {
    /// The store, which is made if there is none
    db: PathBuf,
    /// XML files, compressed or not, folders of them, and URLs [default: standard input]
    #[arg(value_name = "FILE|FOLDER|-")]
    inputs: Vec<PathBuf>,
    #[command(flatten)]
    framing: FramingArgs,
    #[command(flatten)]
    language: XPathArgs,
    #[command(flatten)]
    limits: LimitArgs,
}

#[derive(clap::Args)]
pub(super) struct QueryArgs {
    db: PathBuf,
    xpath: String,
    /// The form of what is selected
    #[arg(long, value_name = "FORM", default_value = "text", value_parser = super::options::select_form())]
    select: Select,
    /// Print only the number of selected nodes
    #[arg(long, conflicts_with = "json")]
    count: bool,
    /// Print a JSON line for each matching document
    #[arg(long)]
    json: bool,
    /// With --json, add each document's time, source and the ids that matched it
    #[arg(long, requires = "json")]
    details: bool,
    /// Print the path ids, the list sizes and what was parsed, instead of the results
    #[arg(long)]
    explain: bool,
    /// End with a JSON line of totals on stderr
    #[arg(long)]
    stats: bool,
    /// Only documents stored at or after this time: 2026-01-31T12:00:00Z, 2026-01-31, or an age such as 2h
    #[arg(long, value_name = "TIME", value_parser = time::parse)]
    since: Option<i64>,
    /// Only documents stored before this time
    #[arg(long, value_name = "TIME", value_parser = time::parse)]
    until: Option<i64>,
    /// Only documents whose source begins so
    #[arg(long, value_name = "PREFIX")]
    source: Option<String>,
    /// Only documents that matched this subscription when they came
    #[arg(long, value_name = "ID")]
    matched: Option<String>,
    #[command(flatten)]
    language: XPathArgs,
    #[command(flatten)]
    limits: LimitArgs,
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("retention").required(true).multiple(true))]
pub(super) struct PruneArgs {
    db: PathBuf,
    /// Delete what was stored before this time, or longer ago than an age such as 30d
    #[arg(long, value_name = "AGE|TIME", value_parser = time::parse, group = "retention")]
    older_than: Option<i64>,
    /// Delete until the file is no larger than this
    #[arg(long, value_name = "SIZE", value_parser = size, group = "retention")]
    max_size: Option<usize>,
}

pub(super) fn run(command: &Command) -> Outcome {
    let mut out = BufWriter::new(io::stdout());
    let mut status = Status::Found;
    match command {
        Command::Add(args) => status = add(args)?,
        Command::Query(args) => status = query(args, &mut out)?,
        Command::Get { db, id } => {
            let found = Store::open(db)?.get(*id, &Scope::default())?;
            out.write_all(&found.ok_or_else(|| format!("{}: there is no document {id}", db.display()))?.1)?;
        }
        Command::Schema { db } => {
            let description = Store::open(db)?.describe()?;
            let documents = description.documents;
            let subtrees = description.subtrees;
            let versions = description.versions;
            writeln!(
                out,
                "documents: {documents}, subtrees: {subtrees}, paths: {}, versions: {versions}",
                description.paths.len()
            )?;
            writeln!(out, "{:>7} {:>10}  name (* roots a subtree, ? is optional)", "path id", "nodes")?;
            for path in description.paths {
                let mark = if path.listed { [" *", " ?"][usize::from(path.name.starts_with('@'))] } else { "" };
                let namespace = if path.namespace.is_empty() {
                    String::new()
                } else {
                    format!("  {{{}}}", path.namespace.escape_debug())
                };
                writeln!(
                    out,
                    "{:>7} {:>10}{:indent$}{}{mark}{namespace}",
                    path.id,
                    path.nodes,
                    "",
                    path.name,
                    indent = 2 * path.depth as usize
                )?;
            }
        }
        Command::Verify { db } => {
            let (documents, subtrees) =
                Store::open(db)?.verify().map_err(|error| format!("{}: {error}", db.display()))?;
            writeln!(out, "ok: {documents} documents, {subtrees} subtrees")?;
        }
        Command::Prune(args) => {
            let retention =
                Retention { not_before: args.older_than, most_bytes: args.max_size.map(|bytes| bytes as u64) };
            writeln!(out, "deleted {} documents", Store::open(&args.db)?.prune(&retention)?)?;
        }
    }
    out.flush()?;
    Ok(status)
}

/// Adds documents, and prints their lines once they are committed.
struct Adder<'a> {
    writer: Writer,
    lines: String,
    progress: &'a Progress,
}

impl Adder<'_> {
    fn commit(&mut self) -> Result<(), Error> {
        self.writer.commit()?;
        // Documents are still stored if nobody reads their ids.
        let _ = self.progress.aside(|| io::stdout().write_all(std::mem::take(&mut self.lines).as_bytes()));
        Ok(())
    }
}

impl Receiver for Adder<'_> {
    fn receive(&mut self, &Document { name, bytes, charset, repairs }: &Document<'_>) -> Result<bool, Error> {
        let added = self.writer.add(&Arrival { bytes, charset, time: time::now(), source: name, ..Arrival::default() });
        let is_taken = added.is_ok();
        match added {
            Ok(id) => self.lines += &format!("{id}\t{}\n", super::report::in_one_field(name)),
            Err(StoreError::Document(error)) => self.progress.aside(|| say(Self::describe(name, &error))),
            Err(error) => return Err(error.into()),
        }
        if !repairs.is_empty() {
            self.progress
                .aside(|| say(format!("{name}: read with repairs to {repairs}; its bytes are stored as they are")));
        }
        if self.writer.is_due() {
            self.commit()?;
        }
        Ok(is_taken)
    }

    fn describe(name: &str, error: &DocumentError) -> String {
        format!("{name}:{}:{}: {}", error.line(), error.column(), error.message())
    }

    /// Commits, so that what a stream has sent so far is kept however long it stays silent.
    fn before_waiting(&mut self) -> Result<(), Error> {
        self.commit()
    }
}

fn add(args: &AddArgs) -> Outcome {
    let limits = args.limits.limits();
    let framing = args.framing.framing(&args.language.namespaces())?;
    let sources = sources(&args.inputs);
    let progress = Progress::new(&sources);
    let writer = Writer::open_or_create(&args.db, &limits, args.framing.lenient)?;
    let mut adder = Adder { writer, lines: String::new(), progress: &progress };
    let parser = Parser::new(&limits, args.framing.lenient);
    let read = DocumentReader { framing: &framing, parser, progress: &progress }.read_all(&sources, &mut adder);
    let refused = read.and_then(|refused| adder.commit().map(|()| refused));
    progress.finish();
    Ok(Status::of(true, refused? > 0))
}

fn query(args: &QueryArgs, out: &mut impl Write) -> Outcome {
    let limits = args.limits.limits();
    let version = args.language.version();
    let xpath::Parsed { expr, warnings } = xpath::parse_as(version, &args.xpath, &args.language.namespaces(), &limits)?;
    warnings.iter().for_each(|warning| say(format!("warning: {warning}")));
    let store = Store::open(&args.db)?;
    let start = Instant::now();
    let source = args.source.clone();
    let matched = args.matched.clone();
    let scope = Scope { since: args.since, until: args.until, source, matched, ..Scope::default() };
    let query =
        Query { expr: &expr, version, select: (!args.count).then_some(args.select), scope: &scope, limits: &limits };
    let mut written = Ok(());
    let mut print = |store: &Store, Found { record, selected }: Found| {
        written = if args.explain {
            Ok(())
        } else if args.json {
            let mut line = json!({"doc": record.id, "selected": args.select.as_json(&selected)});
            if args.details {
                line["time"] = json!(time::format(record.time));
                line["source"] = json!(record.source);
                line["matches"] = json!(store.matches(&record, None)?);
            }
            writeln!(out, "{line}")
        } else {
            selected.iter().try_for_each(|text| writeln!(out, "{text}"))
        };
        Ok(written.is_ok())
    };
    let report = store.query(&query, if args.count { None } else { Some(&mut print) })?;
    written?;
    if args.explain {
        explain(&report, start.elapsed(), out)?;
    } else if args.count {
        writeln!(out, "{}", report.nodes)?;
    }
    out.flush()?;
    let seconds = start.elapsed().as_secs_f64();
    if let Some(first) = &report.first_failure {
        say(format!(
            "documents that raised an error, and so do not match: {}. The first is {first}",
            report.documents_failed
        ));
    }
    report.hint.iter().for_each(|hint| say(format!("nothing matched. Hint: {hint}")));
    if args.stats {
        let Report { nodes, subtrees_parsed, documents_evaluated, .. } = report;
        let line = json!({"nodes": nodes, "subtrees_parsed": subtrees_parsed, "documents_evaluated": documents_evaluated, "query_seconds": seconds});
        writeln!(io::stderr(), "{line}")?;
    }
    Ok(Status::of(report.nodes > 0, false))
}

fn explain(report: &Report, took: Duration, out: &mut impl Write) -> io::Result<()> {
    let plan = if report.is_exact {
        "a twig join on the indexes"
    } else {
        "a guard on the indexes, then the general evaluator"
    };
    writeln!(out, "plan: {plan}")?;
    for step in &report.steps {
        writeln!(
            out,
            "\nstep {}: path ids: {}, nodes fetched: {}, kept: {}",
            step.step, step.path_count, step.fetched, step.kept
        )?;
        step.paths.iter().try_for_each(|path| writeln!(out, "    {path}"))?;
        if step.path_count > step.paths.len() {
            writeln!(out, "    …")?;
        }
    }
    let Report { nodes, subtrees_parsed, documents_evaluated, .. } = report;
    writeln!(
        out,
        "\nnodes selected: {nodes}, subtrees parsed: {subtrees_parsed}, documents evaluated: {documents_evaluated}, in {took:.1?}"
    )
}
