//! `twigcast store`.

use super::inputs::{Progress, Source, sources};
use super::options::{Framing, FramingArgs, LimitArgs, NamespaceArgs};
use super::{Error, Outcome, Status, say};
use crate::size::parse as size;
use crate::store::{Arrival, Found, Query, Report, Retention, Scope, Store, StoreError, Writer};
use crate::xml::{Parser, Unheeded};
use crate::{Input, Select, time, xpath};
use serde_json::json;
use std::cell::RefCell;
use std::io::{self, BufWriter, Read, Write};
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
    /// XML files, gzipped or not, folders of them, and URLs [default: standard input]
    #[arg(value_name = "FILE|FOLDER|-")]
    inputs: Vec<PathBuf>,
    #[command(flatten)]
    framing: FramingArgs,
    #[command(flatten)]
    namespaces: NamespaceArgs,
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
    namespaces: NamespaceArgs,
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
            let (documents, subtrees, versions) = (description.documents, description.subtrees, description.versions);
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
    /// A commit that failed where it could not be returned.
    failure: Option<Error>,
}

impl Adder<'_> {
    fn commit(&mut self) -> Result<(), Error> {
        self.writer.commit()?;
        // Nobody reading the ids is no reason to store less.
        let _ = self.progress.aside(|| io::stdout().write_all(std::mem::take(&mut self.lines).as_bytes()));
        Ok(())
    }
}

/// Commits before waiting for a stream, so that what has come is kept.
struct Committing<'a, 'p> {
    reader: Box<dyn Read + 'a>,
    adder: &'a RefCell<Adder<'p>>,
    is_live: bool,
}

impl Read for Committing<'_, '_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut adder = self.adder.borrow_mut();
        if let Some(Err(error)) = self.is_live.then(|| adder.commit()) {
            return Err(io::Error::other(adder.failure.insert(error).to_string()));
        }
        self.reader.read(buffer)
    }
}

fn add(args: &AddArgs) -> Outcome {
    let (limits, framing) = (args.limits.limits(), args.framing.framing(&args.namespaces.namespaces())?);
    let sources = sources(&args.inputs);
    let (progress, writer) =
        (Progress::new(&sources), Writer::open_or_create(&args.db, &limits, args.framing.lenient)?);
    let adder = RefCell::new(Adder { writer, lines: String::new(), progress: &progress, failure: None });
    let (mut parser, mut errors) = (Parser::new(&limits, args.framing.lenient), 0);
    let added = sources
        .iter()
        .try_for_each(|source| add_source(source, &framing, &mut parser, &adder).map(|count| errors += count));
    let committed = added.and_then(|()| adder.borrow_mut().commit());
    progress.finish();
    committed.map(|()| Status::of(true, errors > 0))
}

/// Returns how many documents were refused.
fn add_source(
    source: &Source,
    framing: &Framing,
    parser: &mut Parser,
    adder: &RefCell<Adder<'_>>,
) -> Result<usize, Error> {
    let progress = adder.borrow().progress;
    let reader = match source.open(progress) {
        Ok(reader) => Committing { reader, adder, is_live: !source.is_regular },
        Err(error) => {
            progress.aside(|| say(format!("{}: {error}", source.name)));
            return Ok(1);
        }
    };
    let (mut input, mut errors, mut number) = (framing.apply(Input::from_reader(reader)).keeping_documents(), 0, 0);
    parser.charset = source.charset();
    while let Some(read) = input.next(parser, true, &mut Unheeded) {
        let adder = &mut *adder.borrow_mut();
        adder.failure.take().map_or(Ok(()), Err)?;
        number += 1;
        let name = framing.name(&source.name, number);
        let (bytes, charset) = (input.document().unwrap_or_default(), parser.charset.filter(|_| !input.is_split()));
        let arrival = Arrival { bytes, charset, time: time::now(), source: &name, ..Arrival::default() };
        match read.map_err(StoreError::Document).and_then(|()| adder.writer.add(&arrival)) {
            Ok(id) => adder.lines += &format!("{id}\t{}\n", super::report::in_one_field(&name)),
            Err(StoreError::Document(error)) => {
                progress.aside(|| say(format!("{name}:{}:{}: {}", error.line(), error.column(), error.message())));
                errors += 1;
            }
            Err(error) => return Err(error.into()),
        }
        if !input.repairs().is_empty() {
            progress.aside(|| {
                say(format!("{name}: read with repairs to {}; its bytes are stored as they are", input.repairs()))
            });
        }
        if adder.writer.is_due() {
            adder.commit()?;
        }
    }
    framing.warning(&source.name, number).into_iter().for_each(|warning| progress.aside(|| say(warning)));
    Ok(errors)
}

fn query(args: &QueryArgs, out: &mut impl Write) -> Outcome {
    let limits = args.limits.limits();
    let expr = xpath::parse(&args.xpath, &args.namespaces.namespaces(), &limits)?;
    let (store, start) = (Store::open(&args.db)?, Instant::now());
    let (source, matched) = (args.source.clone(), args.matched.clone());
    let scope = Scope { since: args.since, until: args.until, source, matched, ..Scope::default() };
    let query = Query { expr: &expr, select: (!args.count).then_some(args.select), scope: &scope, limits: &limits };
    let mut written = Ok(());
    let mut print = |store: &Store, Found { record, selected }: Found| {
        written = if args.explain {
            Ok(())
        } else if args.json {
            let mut line = json!({"doc": record.id, "selected": selected});
            if args.details {
                (line["time"], line["source"]) = (json!(time::format(record.time)), json!(record.source));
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
