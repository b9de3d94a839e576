//! `twigcast explain`.

use super::inputs::{Progress, sources};
use super::options::{HeaderArgs, LimitArgs, XPathArgs};
use super::{Outcome, Status, say};
use crate::filter::explain::{PlanSummary, Trial};
use crate::input::{Content, ReadOptions, Reader};
use crate::tree::Tree;
use crate::{FilterBuilder, Format, Input};
use std::io::{self, Write};
use std::path::PathBuf;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The XPath to explain
    xpath: String,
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
    let parsed = defaults.parse(&args.xpath, &limits)?;
    let plan = PlanSummary::of(&parsed, defaults.version, &limits);
    plan.warnings.iter().for_each(|warning| say(format!("warning: {warning}")));
    let mut out = io::stdout().lock();
    write!(out, "{plan}")?;
    if args.tables {
        let mut builder = FilterBuilder::with_limits(limits.clone());
        for (index, xpath) in [&args.xpath].into_iter().chain(&args.with).enumerate() {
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
    let read = Reader::new(&limits).only(&mut input, 0, &mut tree);
    read.map_err(|error| format!("{}:{}:{}: {}", source.name, error.line(), error.column(), error.message()))?;
    let trial = Trial::of(&args.xpath, &parsed, &tree, &limits)?;
    write!(out, "\n{}", trial.described(&source.name))?;
    Ok(Status::of(trial.is_match, false))
}
