//! `twigcast store query` and `twigcast store search`.

use crate::Select;
use crate::broker::archive::Shown;
use crate::broker::support::time;
use crate::cli::options::{LimitArgs, XPathArgs, select_form};
use crate::cli::{Outcome, Status, say};
use crate::store::{Found, Query, Question, Report, Scope, Store, Words};
use serde_json::json;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

#[derive(clap::Args)]
pub(in crate::cli) struct QueryArgs {
    /// The store
    db: PathBuf,
    /// What to select in each document
    xpath: String,
    #[command(flatten)]
    options: Options,
}

#[derive(clap::Args)]
pub(in crate::cli) struct SearchArgs {
    /// The store
    db: PathBuf,
    /// Words in text or attribute values, whatever their case and accents
    #[arg(required = true, value_name = "WORD")]
    words: Vec<String>,
    #[command(flatten)]
    options: Options,
}

#[derive(clap::Args)]
struct Options {
    /// The form of what is selected
    #[arg(long, value_name = "FORM", default_value = "text", value_parser = select_form())]
    select: Select,
    /// Print only the number of selected nodes
    #[arg(long, conflicts_with = "json")]
    count: bool,
    /// Print a JSON line for each matching document
    #[arg(long)]
    json: bool,
    /// With --json, add each document's time and source, the ids that matched it, and how it was routed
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

pub(super) fn query(QueryArgs { db, xpath, options }: &QueryArgs, out: &mut impl Write) -> Outcome {
    let written = options.language.defaults()?.subscription(String::new(), xpath);
    let parsed = written.parse(&options.limits.limits())?;
    parsed.warnings.iter().for_each(|warning| say(format!("warning: {warning}")));
    answer(db, Question::Recurring(&parsed.expr, &written), options, out)
}

pub(super) fn search(args: &SearchArgs, out: &mut impl Write) -> Outcome {
    answer(&args.db, Question::Words(&Words::of(&args.words.join(" "))?), &args.options, out)
}

fn answer(db: &Path, question: Question<'_>, args: &Options, out: &mut impl Write) -> Outcome {
    let limits = args.limits.limits();
    let store = super::bar::open(db)?;
    let start = Instant::now();
    let source = args.source.clone();
    let matched = args.matched.clone();
    let scope = Scope { since: args.since, until: args.until, source, matched, ..Scope::default() };
    let query = Query { question, select: (!args.count).then_some(args.select), scope: &scope, limits: &limits };
    let mut written = Ok(());
    let mut print = |store: &Store, Found { record, selected, paths }: Found| {
        written = if args.explain {
            Ok(())
        } else if args.json {
            let mut shown = Shown::of(&record, args.select, &selected, paths);
            if args.details {
                shown = shown.with_details(store, &record, None)?;
            }
            serde_json::to_writer(&mut *out, &shown).map_err(io::Error::from).and_then(|()| writeln!(out))
        } else if !paths.is_empty() {
            paths.iter().zip(&selected).try_for_each(|(path, text)| writeln!(out, "{path}\t{text}"))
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
    let seconds = start.elapsed().saturating_sub(report.loading_schema).as_secs_f64();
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
    report.ways.iter().try_for_each(|way| writeln!(out, "plan: {way}"))?;
    report.residuals.iter().try_for_each(|residual| writeln!(out, "evaluated: {residual}"))?;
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
