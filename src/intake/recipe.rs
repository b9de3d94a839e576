//! What a user can say about how a message is read.

use crate::input::{Format, Input, ReadOptions, SplitPath};
use crate::xml::Charset;
use crate::xpath::{Namespaces, XPathError};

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
    /// Each outermost element on this linear path is a document
    #[cfg_attr(feature = "cli", arg(long, value_name = "PATH"))]
    pub split: Option<String>,
    /// Repair common faults, such as HTML entities, a bare & or <, junk and wrong encodings, and say so
    #[cfg_attr(feature = "cli", arg(long, num_args = 0, default_missing_value = "true"))]
    pub lenient: Option<bool>,
}

/// The options, checked.
#[derive(Clone, Debug, Default)]
pub struct Recipe {
    is_concatenated: bool,
    is_in_lines: bool,
    pub(crate) split: Option<SplitPath>,
    pub(crate) is_lenient: bool,
    pub(crate) format: Format,
}

impl RecipeOptions {
    /// `format` and `is_lenient` hold where the options do not say. An error is about the split path.
    pub fn recipe(&self, namespaces: &Namespaces, format: Format, is_lenient: bool) -> Result<Recipe, XPathError> {
        Ok(Recipe {
            is_concatenated: self.concat,
            is_in_lines: self.lines,
            split: self.split.as_ref().map(|path| SplitPath::parse(path, namespaces)).transpose()?,
            is_lenient: self.lenient.unwrap_or(is_lenient),
            format: self.format.unwrap_or(format),
        })
    }
}

impl Recipe {
    /// Whether a message may be more than one document.
    pub fn gives_many(&self) -> bool {
        self.is_concatenated || self.is_in_lines || self.split.is_some()
    }

    /// The same for a file whose name says that it has a document on each line.
    #[cfg(feature = "cli")]
    pub(crate) fn in_lines(&self) -> Recipe {
        Recipe { is_in_lines: !self.is_concatenated, ..self.clone() }
    }

    /// The documents of a stream, which may be compressed.
    #[cfg(feature = "compression")]
    pub fn open<'a>(&self, reader: impl std::io::Read + 'a) -> Input<'a> {
        self.frame(Input::from_reader(crate::input::unpacked(reader)), None)
    }

    /// The documents of an input that is unpacked. `charset` is the one that its transport names.
    pub fn frame<'a>(&self, input: Input<'a>, charset: Option<Charset>) -> Input<'a> {
        let input = input.with(ReadOptions::new(self.format, charset, self.is_lenient));
        let input = if self.is_concatenated { input.concatenated() } else { input };
        let input = if self.is_in_lines { input.lines() } else { input };
        self.split.clone().into_iter().fold(input, Input::split)
    }
}
