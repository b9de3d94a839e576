//! Trying a rule on the examples that it carries.

use super::inputs::{Progress, sources};
use crate::input::{Choice, Content};
use crate::{FilterBuilder, Format, Input, Limits, Matcher, Matches, Policy, Subscription};
use std::path::Path;

fn verdict(matches: Result<Matches<'_>, crate::DocumentError>) -> Result<bool, String> {
    let matches = matches.map_err(|error| format!("cannot be read: {error}"))?;
    matches
        .failures()
        .next()
        .map_or(Ok(!matches.is_empty()), |failure| Err(format!("got no answer: {}", failure.message())))
}

/// Whether each of the example's documents matches, with its name. A folder stands for its XML and JSON files.
fn tried(example: &str, folder: &Path, matcher: &mut Matcher) -> Vec<(String, Result<bool, String>)> {
    if example.trim_start().starts_with(['<', '{', '[']) {
        let name = crate::xpath::strings::shortened(&example.split_whitespace().collect::<Vec<_>>().join(" "));
        return vec![(name, verdict(matcher.match_str(example.trim_start())))];
    }
    let progress = Progress::hidden();
    let mut of_file = |source: &super::inputs::NamedInput| match source.open(&progress, 0) {
        Ok(Content::Plain(reader)) => {
            let mut input = Input::from_reader(reader).with_source(&source.name);
            matcher.match_next(&mut input).map_or(Err("has no document".into()), verdict)
        }
        Ok(_) => Err("is a zip or a tar, and not one document".into()),
        Err(error) => Err(format!("cannot be read: {error}")),
    };
    // With a folder before it, an example is never taken for a URL or for standard input.
    let path = if folder.as_os_str().is_empty() { Path::new(".") } else { folder }.join(example);
    let files = sources(&[path], &mut Choice::new(&["*.{xml,json}".into()], Format::Auto).unwrap_or_default());
    let all: Vec<_> =
        files.iter().map(|source| (source.name.trim_start_matches("./").into(), of_file(source))).collect();
    if all.is_empty() { vec![(example.into(), Err("has no document".into()))] } else { all }
}

/// How many examples the rule in this file has, and a line for each that is not as it says. Its XPath is tried alone.
pub(super) fn faults(file: &str, rule: &Subscription, limits: &Limits) -> (usize, Vec<String>) {
    let mut builder = FilterBuilder::with_limits(limits.clone());
    let alone = Subscription { select: None, ..rule.clone().with_policy(Policy::default()) };
    let (Some(examples), Ok(())) = (&rule.examples, builder.add(alone)) else { return (0, Vec::new()) };
    let (mut matcher, folder) = (builder.build().matcher(), Path::new(file).parent().unwrap_or(Path::new("")));
    let (mut count, mut faults) = (0, Vec::new());
    for (wanted, examples) in [(true, &examples.should_match), (false, &examples.should_not_match)] {
        for (name, verdict) in examples.iter().flat_map(|example| tried(example, folder, &mut matcher)) {
            count += 1;
            faults.push(match verdict {
                Ok(is_match) if is_match == wanted => continue,
                Ok(false) => format!("{file}: {} should match {name}, and does not", rule.id()),
                Ok(true) => format!("{file}: {} should not match {name}, and does", rule.id()),
                Err(why) => format!("{file}: {}: the example {name} {why}", rule.id()),
            });
        }
    }
    (count, faults)
}
