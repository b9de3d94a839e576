//! What a user can say about how a message is read.

use super::Unwrap;
use super::strings::Strings;
#[cfg(feature = "compression")]
use crate::input::{Choice, Content, is_named_for_lines};
use crate::input::{Format, Input, ReadOptions, SplitPath};
use crate::xml::Charset;
use crate::xpath::{Namespaces, Variables, XPathError, XPathVersion};

type Visit<'v> = dyn FnMut(Option<&str>, Input<'_>, bool) -> Option<()> + 'v;

/// As they are written: flags, keys of a `[[source]]` or a `[[feed]]`, URL parameters, or Python's arguments.
#[derive(Clone, Debug, Default, PartialEq, serde::Deserialize)]
#[cfg_attr(feature = "cli", derive(clap::Args), command(about = None, long_about = None))]
pub struct RecipeOptions {
    /// auto, xml or json; auto takes what begins with { or [ for JSON [default: auto]
    #[cfg_attr(feature = "cli", arg(long, value_name = "FORMAT"))]
    pub format: Option<Format>,
    /// Each input is many documents, one after another
    #[cfg_attr(feature = "cli", arg(long))]
    #[serde(skip)]
    pub concat: bool,
    /// Each line that is not blank is a document; --lenient skips what stands before its element
    #[cfg_attr(feature = "cli", arg(long, conflicts_with = "concat"))]
    #[serde(skip)]
    pub lines: bool,
    /// In a folder, a zip or a tar, read the files with such a name, instead of those with the usual endings
    #[cfg_attr(feature = "cli", arg(long, value_name = "GLOB"))]
    #[serde(default)]
    pub include: Vec<String>,
    /// Each string that this selects is a document, in place of its envelope; it may be base64, also compressed
    #[cfg_attr(feature = "cli", arg(long, value_name = "XPATH"))]
    pub unwrap: Option<String>,
    /// Each outermost element on this linear path is a document
    #[cfg_attr(feature = "cli", arg(long, value_name = "PATH"))]
    pub split: Option<String>,
    /// Leave each split record inside its ancestors, so that XPaths are written as for the whole input
    #[cfg_attr(feature = "cli", arg(long, requires = "split"))]
    #[serde(default)]
    pub keep_ancestors: bool,
    /// The same, and keep the earlier elements on this path too, such as a dump's header
    #[cfg_attr(feature = "cli", arg(long, value_name = "PATH", requires = "split"))]
    #[serde(default)]
    pub keep: Vec<String>,
    /// Repair common faults, such as HTML entities, a bare & or <, junk and wrong encodings, and say so
    #[cfg_attr(feature = "cli", arg(long, num_args = 0, default_missing_value = "true"))]
    pub lenient: Option<bool>,
}

/// What holds where the options do not say, and for their XPaths.
#[derive(Clone, Debug, Default)]
#[allow(missing_docs, reason = "each is named after its option")]
pub struct RecipeDefaults {
    pub namespaces: Namespaces,
    pub variables: Variables,
    pub version: XPathVersion,
    pub format: Format,
    pub lenient: bool,
}

/// Why options are refused. Its text begins with the option's name.
#[derive(Debug, thiserror::Error)]
pub enum RecipeError {
    /// The option, and what is wrong with its XPath.
    #[error("{0}, {1}")]
    XPath(&'static str, XPathError),
    /// Any other cause.
    #[error("{0}")]
    Other(String),
}

/// The options, checked.
#[derive(Clone, Debug, Default)]
pub struct Recipe {
    is_concatenated: bool,
    is_in_lines: bool,
    #[cfg(feature = "compression")]
    pub(crate) choice: Choice,
    pub(crate) unwrap: Option<Unwrap>,
    pub(crate) split: Option<SplitPath>,
    pub(crate) is_lenient: bool,
    pub(crate) format: Format,
}

impl RecipeOptions {
    /// Checks the options.
    pub fn recipe(&self, defaults: &RecipeDefaults) -> Result<Recipe, RecipeError> {
        let path = |option, text: &String| {
            SplitPath::parse(text, &defaults.namespaces).map_err(|error| RecipeError::XPath(option, error))
        };
        let mut split = self.split.as_ref().map(|text| path("split", text)).transpose()?;
        if self.keep_ancestors || !self.keep.is_empty() {
            let alone = || RecipeError::Other("keep and keep_ancestors need split".into());
            let whole = split.ok_or_else(alone)?.keeping_ancestors();
            split = Some(
                self.keep.iter().try_fold(whole, |whole, text| path("keep", text).map(|kept| whole.keeping(kept)))?,
            );
        }
        let unwrap = self.unwrap.as_ref().map(|xpath| Strings::parse("unwrap", xpath, defaults).map(Unwrap));
        let format = self.format.unwrap_or(defaults.format);
        Ok(Recipe {
            is_concatenated: self.concat,
            is_in_lines: self.lines,
            #[cfg(feature = "compression")]
            choice: Choice::new(&self.include, format).map_err(|why| RecipeError::Other(format!("include: {why}")))?,
            unwrap: unwrap.transpose().map_err(|error| RecipeError::XPath("unwrap", error))?,
            split,
            is_lenient: self.lenient.unwrap_or(defaults.lenient),
            format,
        })
    }
}

impl Recipe {
    /// Whether a message may be more than one document.
    pub fn gives_many(&self) -> bool {
        self.is_concatenated || self.is_in_lines || self.split.is_some() || self.unwrap.is_some()
    }

    /// The same recipe with bare records, if its own stand inside their ancestors.
    #[cfg(feature = "broker")]
    pub(crate) fn without_ancestors(&self) -> Option<Recipe> {
        let path = self.split.clone().filter(|path| path.tests_of_bare_records().is_none())?;
        Some(Recipe { split: Some(path.without_ancestors()), ..self.clone() })
    }

    /// The recipe for a file of this name. One that ends in `.jsonl` or `.ndjson` implies lines.
    #[cfg(feature = "compression")]
    pub(crate) fn for_file(&self, name: &str) -> std::borrow::Cow<'_, Recipe> {
        match self.format != Format::Xml && is_named_for_lines(name) {
            true => std::borrow::Cow::Owned(Recipe { is_in_lines: !self.is_concatenated, ..self.clone() }),
            false => std::borrow::Cow::Borrowed(self),
        }
    }

    /// Visits the documents of a stream, which may be compressed. If it is a zip or a tar, it visits those of each
    /// chosen member, with that one's name. `path` is the file that the stream reads, if it reads one. A visitor
    /// says whether to go on, and is told whether its input may have several documents.
    #[cfg(feature = "compression")]
    pub fn each_input(
        &self,
        reader: impl std::io::Read,
        path: Option<&std::path::Path>,
        limits: &crate::Limits,
        visit: &mut Visit<'_>,
    ) -> Option<()> {
        let mut take = |member: Option<&str>, content: std::io::Result<Box<dyn std::io::Read + '_>>| {
            let recipe = self.for_file(member.or(path.and_then(|path| path.to_str())).unwrap_or_default());
            let reader = content.unwrap_or_else(crate::input::failing);
            visit(member, recipe.frame(Input::from_reader(reader), None), member.is_some() || recipe.gives_many())
        };
        match Content::of(reader, || std::fs::File::open(path?).ok(), limits.max_document_size) {
            Ok(Content::Plain(reader)) => take(None, Ok(reader)),
            Ok(Content::Bundle(bundle)) => {
                let read =
                    bundle.each(&mut self.choice.clone(), &mut |name, content| take(Some(name), content).ok_or(()));
                read.ok()?.map_or_else(|error| take(None, Err(error)), Some)
            }
            Err(error) => take(None, Err(error)),
        }
    }

    /// The documents of an input that is unpacked. `charset` is the one that its transport names.
    pub fn frame<'a>(&self, input: Input<'a>, charset: Option<Charset>) -> Input<'a> {
        let input = input.with(ReadOptions::new(self.format, charset, self.is_lenient));
        let input = if self.is_concatenated { input.concatenated() } else { input };
        let input = if self.is_in_lines { input.lines() } else { input };
        let input = self.unwrap.clone().into_iter().fold(input, Input::unwrapped);
        self.split.clone().into_iter().fold(input, Input::split)
    }
}
