//! Which files of a folder or a bundle are read.

use super::Format;
use globset::{Glob, GlobSet};
use std::collections::BTreeMap;

const XML_ENDINGS: [&str; 6] = ["xml", "rss", "atom", "rdf", "cap", "nitf"];
const JSON_ENDINGS: [&str; 3] = ["json", "jsonl", "ndjson"];
const PACKED_ENDINGS: [&str; 5] = [".gz", ".bz2", ".xz", ".zst", ".zstd"];
/// Skipped files are counted by so many endings, and further ones together.
const MOST_ENDINGS: usize = 12;

/// In lower case, and without those of compression after it.
fn ending(path: &str) -> String {
    let name = path.rsplit('/').next().unwrap_or(path).to_ascii_lowercase();
    let unpacked = PACKED_ENDINGS.iter().fold(&*name, |name, ending| name.trim_end_matches(ending));
    unpacked.rsplit_once('.').map(|parts| parts.1.into()).unwrap_or_default()
}

/// Whether a file's name says that it has a JSON document on each line.
pub(crate) fn is_named_for_lines(path: &str) -> bool {
    JSON_ENDINGS[1..].contains(&&*ending(path))
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Choice {
    /// Without any, the usual endings of the format are read.
    globs: Option<GlobSet>,
    format: Format,
    skipped: BTreeMap<String, u64>,
}

impl Choice {
    /// A glob is held against a file's name, and against its path inside the folder.
    pub fn new(globs: &[String], format: Format) -> Result<Choice, globset::Error> {
        let parsed = globs.iter().map(|glob| Glob::new(glob)).collect::<Result<Vec<_>, _>>()?;
        let globs = (!parsed.is_empty()).then(|| GlobSet::new(parsed)).transpose()?;
        Ok(Choice { globs, format, skipped: BTreeMap::new() })
    }

    fn endings(&self) -> &'static [&'static str] {
        if self.format == Format::Json { &JSON_ENDINGS } else { &XML_ENDINGS }
    }

    pub fn is_hidden(name: &str) -> bool {
        name.starts_with('.') && !matches!(name, "." | "..")
    }

    /// `path` starts inside the folder, and has `/` between its parts.
    pub fn takes(&mut self, path: &str) -> bool {
        if path.split('/').any(Choice::is_hidden) {
            return false;
        }
        if let Some(globs) = &self.globs {
            return globs.is_match(path) || path.rsplit_once('/').is_some_and(|(_, name)| globs.is_match(name));
        }
        let ending = ending(path);
        let is_taken = self.endings().contains(&&*ending);
        if !is_taken {
            let is_plain = (1..=10).contains(&ending.len()) && ending.chars().all(char::is_alphanumeric);
            let has_count = is_plain && (self.skipped.len() < MOST_ENDINGS || self.skipped.contains_key(&ending));
            *self.skipped.entry(if has_count { ending } else { String::new() }).or_default() += 1;
        }
        is_taken
    }

    pub fn nothing_found(&self) -> String {
        let advice = if self.format == Format::Auto { "; --format json reads its JSON files" } else { "" };
        match self.globs {
            Some(_) => "no file that --include names".into(),
            None => format!("no file that ends in .{}{advice}; --include names others", self.endings().join(", .")),
        }
    }

    /// One line that counts the files which were passed over for their endings, if there are any.
    pub fn skipped(&self) -> Option<String> {
        let counted = |(ending, count): (&String, _)| match &**ending {
            "" => format!("{count} with another ending or none"),
            _ => format!("{count} .{ending}"),
        };
        let counts: Vec<_> = self.skipped.iter().map(counted).collect();
        (!counts.is_empty()).then(|| format!("skipped files: {}; --include names those to read", counts.join(", ")))
    }
}
