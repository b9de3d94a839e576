//! `twigcast store`.

mod bar;
mod query;
mod spool;

pub(super) use bar::{open, with_bar};

use super::documents::{Document, DocumentReader, Receiver};
use super::inputs::{Progress, sources};
use super::options::{self, LimitArgs, XPathArgs};
use super::{Error, Outcome, Status, say};
use crate::broker::support::time;
use crate::input::{ReadOptions, Reader};
use crate::limits::size::parse as size;
use crate::store::{Arrival, Retention, Scope, StoreError, Writer};
use crate::{DocumentError, RecipeOptions};
use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Archive documents, and print ID<tab>NAME for each
    Add(Box<AddArgs>),
    /// Print what an XPath selects in the archived documents
    Query(Box<query::QueryArgs>),
    /// Print the smallest elements that hold all the words, each after its path
    Search(Box<query::SearchArgs>),
    /// Print a document, byte for byte
    Get { db: PathBuf, id: i64 },
    /// Print the broker's rules as they stood at a revision, as a subscription file
    Rules { db: PathBuf, revision: String },
    /// Print the tree of paths, with counts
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
    /// XML or JSON files, compressed or not, folders of them, and URLs [default: standard input]
    #[arg(value_name = "FILE|FOLDER|-")]
    inputs: Vec<PathBuf>,
    #[command(flatten)]
    recipe: RecipeOptions,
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
        Command::Query(args) => status = spool::spooled(&mut out, |mut out| query::query(args, &mut out))??,
        Command::Search(args) => status = spool::spooled(&mut out, |mut out| query::search(args, &mut out))??,
        Command::Get { db, id } => {
            let found = bar::open(db)?.get(*id, &Scope::default())?;
            out.write_all(&found.ok_or_else(|| format!("{}: there is no document {id}", db.display()))?.1)?;
        }
        Command::Rules { db, revision } => {
            let rules = bar::open(db)?.rules(revision)?;
            out.write_all(
                rules.ok_or_else(|| format!("{}: there is no revision {revision}", db.display()))?.as_bytes(),
            )?;
        }
        Command::Schema { db } => {
            let description = bar::open(db)?.describe()?;
            let documents = description.documents;
            let subtrees = description.subtrees;
            let versions = description.versions;
            writeln!(
                out,
                "documents: {documents}, subtrees: {subtrees}, paths: {}, versions: {versions}",
                description.paths.len()
            )?;
            if description.outside > 0 {
                writeln!(out, "{} documents have too many new paths to be in this tree", description.outside)?;
            }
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
            let store = bar::open(db)?;
            let (documents, subtrees) =
                with_bar(|progress| store.verify(progress)).map_err(|error| format!("{}: {error}", db.display()))?;
            writeln!(out, "ok: {documents} documents, {subtrees} subtrees")?;
        }
        Command::Prune(args) => {
            let retention =
                Retention { not_before: args.older_than, most_bytes: args.max_size.map(|bytes| bytes as u64) };
            let mut store = bar::open(&args.db)?;
            writeln!(out, "deleted {} documents", with_bar(|progress| store.prune(&retention, progress))?)?;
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
    fn receive(
        &mut self,
        &Document { name, bytes, format, charset, repairs, .. }: &Document<'_>,
    ) -> Result<bool, Error> {
        let options = ReadOptions::accepted(format, charset);
        let added = self.writer.add(&Arrival { bytes, options, time: time::now(), source: name, ..Arrival::default() });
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
    let recipe = options::recipe(&args.recipe, &args.language)?;
    let mut choice = recipe.choice.clone();
    let sources = sources(&args.inputs, &mut choice);
    let progress = Progress::new(&sources);
    let writer = with_bar(|progress| Writer::open_or_create(&args.db, &limits, progress))?;
    let mut adder = Adder { writer, lines: String::new(), progress: &progress };
    let read =
        DocumentReader { recipe: &recipe, reader: Reader::new(&limits), progress: &progress, choice, headers: &[] }
            .read_all(&sources, &mut adder);
    let refused = read.and_then(|refused| adder.commit().map(|()| refused));
    progress.finish();
    Ok(Status::of(true, refused? > 0))
}
