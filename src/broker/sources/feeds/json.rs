//! The entries of a feed in JSON.

use super::{Failure, Feed};
use crate::input::{Format, Input, Losses, Message, ReadOptions};
use crate::intake::{Allowance, collect_records};
use crate::json::without_blanks;
use crate::{Limits, Namespaces, SplitPath};

/// Where JSON Feed has its entries, and where a bare array has them.
const USUAL_PATHS: [&str; 2] = ["/items", "/_"];

pub(super) fn entries(
    feed: &Feed,
    document: &Message,
    limits: &Limits,
    allowance: &mut Allowance<'_>,
) -> Result<(Vec<Message>, Losses), Failure> {
    // Servers often name Latin-1 for whatever they send.
    let is_mislabelled = feed.recipe.is_lenient && simdutf8::basic::from_utf8(&document.bytes).is_ok();
    let options = ReadOptions::new(Format::Json, document.charset.filter(|_| !is_mislabelled), feed.recipe.is_lenient);
    let usual = || USUAL_PATHS[usize::from(document.text().trim_start().starts_with('['))];
    let path = feed.recipe.split.clone().map_or_else(|| SplitPath::parse(usual(), &Namespaces::new()), Ok);
    let path = path.expect("the usual paths are valid");
    let (mut input, mut errors) = (Input::from_bytes(&document.bytes).with(options).split(path), Losses::default());
    let next = || {
        loop {
            match input.next_record(limits)?.map(str::to_owned) {
                Ok(record) => return Some(record),
                Err(error) if input.has_failed() => errors.fault = Some(error),
                Err(error) => {
                    (errors.skipped, errors.first) = (errors.skipped + 1, errors.first.take().or(Some(error)))
                }
            }
        }
    };
    let records = collect_records(document, std::iter::from_fn(next), allowance)?;
    let is_unexplained = records.is_empty() && errors.skipped == 0 && errors.fault.is_none();
    if is_unexplained && !without_blanks(&document.text()).contains("[]") {
        let advice = if feed.recipe.split.is_some() { "split finds none" } else { "say where they are with split" };
        return Err(Failure::new("not-a-feed", format!("no entries were found in its JSON; {advice}")));
    }
    Ok((records, errors))
}
