//! Options that several commands share.

use super::{Error, say};
use crate::broker::values;
use crate::limits::size::{format as shown_size, parse as size};
use crate::subscription::{Defaults, SourceFile};
use crate::{
    Filter, FilterBuilder, Limits, Namespaces, Recipe, RecipeOptions, Select, SubscriptionError, Variables,
    XPathVersion,
};
use clap::builder::{PossibleValuesParser, RangedU64ValueParser, TypedValueParser};
use serde::{Deserialize, Deserializer};
use std::path::PathBuf;

#[derive(clap::Args, Deserialize)]
#[serde(default = "values::defaults")]
pub(super) struct XPathArgs {
    /// Bind a prefix for all XPaths
    #[arg(long = "ns", value_name = "PREFIX=URI", value_parser = binding)]
    #[serde(deserialize_with = "bindings")]
    ns: Vec<(String, String)>,
    /// The namespace of element names without a prefix; '*' means any
    #[arg(long, value_name = "URI")]
    default_ns: Option<String>,
    /// Give the variable $NAME a string, for all XPaths
    #[arg(long, value_name = "NAME=VALUE", value_parser = assignment)]
    #[serde(deserialize_with = "assignments")]
    var: Vec<(String, String)>,
    /// Give the variable $NAME the list of the file's lines that are not blank
    #[arg(long, value_name = "NAME=FILE", value_parser = assignment)]
    #[serde(deserialize_with = "assignments")]
    var_file: Vec<(String, String)>,
    /// The version of XPath where none is named: 1.0 (the default) or 3.1
    #[arg(long, value_name = "VERSION")]
    pub xpath_version: Option<XPathVersion>,
}

fn binding(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(prefix, uri)| (prefix.into(), uri.into())).ok_or("expected PREFIX=URI")
}

fn bindings<'de, D: Deserializer<'de>>(list: D) -> Result<Vec<(String, String)>, D::Error> {
    Vec::<String>::deserialize(list)?.iter().map(|text| values::parse(text, binding)).collect()
}

fn assignment(text: &str) -> Result<(String, String), String> {
    let (name, value) = text.split_once('=').ok_or("expected a name, = and a value")?;
    Variables::check_name(name).map(|()| (name.into(), value.into()))
}

fn assignments<'de, D: Deserializer<'de>>(list: D) -> Result<Vec<(String, String)>, D::Error> {
    Vec::<String>::deserialize(list)?.iter().map(|text| values::parse(text, assignment)).collect()
}

impl XPathArgs {
    /// It reads the files of `--var-file`.
    pub fn defaults(&self) -> Result<Defaults, SubscriptionError> {
        for (option, pairs) in [("--ns", &self.ns), ("--var", &self.var)] {
            let mut known = hashbrown::HashMap::new();
            for (name, _) in
                pairs.iter().filter(|(name, value)| known.insert(name, value).is_some_and(|it| it != value))
            {
                say(format!("warning: {option} gives {name} two values, and the last one holds"));
            }
        }
        let mut variables = self.var.iter().fold(Variables::new(), |all, (name, text)| all.with_text(name, text));
        for (name, path) in &self.var_file {
            let file = SourceFile::read(path.as_ref())?;
            let lines = file.text().trim_start_matches('\u{FEFF}').lines();
            variables = variables.with_texts(name, lines.filter(|line| !line.trim().is_empty()));
        }
        Ok(Defaults { namespaces: self.namespaces(), variables, version: self.xpath_version.unwrap_or_default() })
    }

    pub fn namespaces(&self) -> Namespaces {
        Namespaces::new()
            .overlaid(self.ns.iter().cloned().chain(self.default_ns.clone().map(|uri| (String::new(), uri))))
    }
}

#[derive(clap::Args)]
pub(super) struct SubscriptionArgs {
    /// A subscription file, or a folder of *.xpath and *.toml files
    #[arg(short = 's', long = "subscriptions", value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// A subscription; these are named e-1, e-2, ...
    #[arg(short = 'e', long = "xpath", value_name = "XPATH", allow_hyphen_values = true)]
    xpaths: Vec<String>,
    #[command(flatten)]
    pub language: XPathArgs,
}

impl SubscriptionArgs {
    pub fn is_empty(&self) -> bool {
        self.paths.is_empty() && self.xpaths.is_empty()
    }

    /// Goes on after each error for which `report` returns `Ok`. Warnings go to stderr.
    pub fn load(
        &self,
        matches: &clap::ArgMatches,
        limits: Limits,
        report: &mut dyn FnMut(SubscriptionError) -> Result<(), SubscriptionError>,
    ) -> Result<Filter, SubscriptionError> {
        let mut builder = FilterBuilder::with_limits(limits);
        self.add_to(&mut builder, matches, report)?;
        builder.warnings().for_each(|warning| say(format!("warning: {warning}")));
        Ok(builder.build())
    }

    pub fn add_to(
        &self,
        builder: &mut FilterBuilder,
        matches: &clap::ArgMatches,
        report: &mut dyn FnMut(SubscriptionError) -> Result<(), SubscriptionError>,
    ) -> Result<(), SubscriptionError> {
        if self.is_empty() {
            return Err(SubscriptionError::new("subscriptions", "give some, with -s PATH or -e XPATH"));
        }
        let defaults = self.language.defaults()?;
        builder.set_files_version(defaults.version);
        builder.set_files_variables(defaults.variables.clone());
        let mut paths = self.paths.iter();
        let mut xpaths = self.xpaths.iter().zip(1..);
        // Ids come in the order of the command line, which the two lists alone have lost.
        let places = |id, is_path| matches.indices_of(id).into_iter().flatten().map(move |place| (place, is_path));
        let mut order: Vec<_> = places("paths", true).chain(places("xpaths", false)).collect();
        order.sort_unstable();
        for (_, is_path) in order {
            if let Some(path) = is_path.then(|| paths.next()).flatten() {
                builder.add_path_reporting(path, &defaults.namespaces, report)?;
            } else if let Some((xpath, number)) = xpaths.next() {
                builder.add(defaults.subscription(format!("e-{number}"), xpath)).or_else(&mut *report)?;
            }
        }
        Ok(())
    }
}

pub(super) fn recipe(options: &RecipeOptions, language: &XPathArgs) -> Result<Recipe, Error> {
    let defaults = match options.unwrap {
        Some(_) => language.defaults()?,
        None => Defaults { namespaces: language.namespaces(), ..Defaults::default() },
    };
    options.recipe(&defaults.for_recipes()).map_err(|error| format!("--{error}").into())
}

#[derive(clap::Args)]
pub(super) struct HeaderArgs {
    /// Give every document this header, for header(); repeatable
    #[arg(long = "header", short = 'H', value_name = "'NAME: VALUE'", value_parser = header)]
    pub all: Vec<(String, String)>,
}

fn header(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once(':').ok_or("expected NAME: VALUE")?;
    let is_sound = reqwest::header::HeaderName::try_from(name.trim()).is_ok() && !value.contains(['\r', '\n', '\0']);
    is_sound
        .then(|| (name.trim().into(), value.trim().into()))
        .ok_or("a header is a name without blanks, a colon, and one line")
}

impl HeaderArgs {
    /// For a command that only matches.
    pub fn seen(&self) -> &[(String, String)] {
        for (name, _) in self.all.iter().filter(|header| crate::xml::is_credential(&header.0)) {
            say(format!("warning: {name} holds credentials, which no XPath sees"));
        }
        &self.all
    }
}

/// What to say of an input that had so many documents.
pub(super) fn warning_of_no_record(recipe: &Recipe, name: &str, documents: u64) -> Option<String> {
    (documents == 0 && recipe.split.is_some())
        .then(|| format!("{name}: --split found no element; the path starts at the root unless it begins with //, and names in a namespace need --ns or --default-ns '*'. The items of an outermost JSON array are at /_"))
}

/// Parses `--select`. Deriving clap's `ValueEnum` on `Select` would make clap part of the library's API.
pub(super) fn select_form() -> impl TypedValueParser<Value = Select> {
    PossibleValuesParser::new(["text", "xml", "json", "snippets"]).map(|form| match &*form {
        "text" => Select::Text,
        "xml" => Select::Xml,
        "json" => Select::Json,
        _ => Select::Snippets,
    })
}

fn at_most(ceiling: usize) -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(0..=ceiling as u64)
}

fn element_depth<'de, D: Deserializer<'de>>(value: D) -> Result<usize, D::Error> {
    values::parsed(value, at_most(crate::xml::DEEPEST))
}

fn xpath_depth<'de, D: Deserializer<'de>>(value: D) -> Result<usize, D::Error> {
    values::parsed(value, at_most(crate::xpath::DEEPEST))
}

#[derive(clap::Args, Deserialize)]
#[serde(default = "values::defaults")]
#[command(next_help_heading = "Limits")]
pub(super) struct LimitArgs {
    /// Elements open at once
    #[arg(long, value_name = "N", value_parser = at_most(crate::xml::DEEPEST), default_value_t = Limits::default().max_depth)]
    #[serde(deserialize_with = "element_depth")]
    max_depth: usize,
    /// Attributes on one element
    #[arg(long, value_name = "N", default_value_t = Limits::default().max_attributes)]
    #[serde(deserialize_with = "values::number")]
    max_attributes: usize,
    /// One tag, comment, processing instruction or DOCTYPE
    #[arg(long, value_name = "SIZE", value_parser = size, default_value = shown_size(Limits::default().max_token_size))]
    #[serde(deserialize_with = "values::size")]
    max_token_size: usize,
    /// What entities may add to a document, beyond ten times its size
    #[arg(long, value_name = "SIZE", value_parser = size, default_value = shown_size(Limits::default().max_entity_growth))]
    #[serde(deserialize_with = "values::size")]
    max_entity_growth: usize,
    /// One value that a test has to see whole
    #[arg(long, value_name = "SIZE", value_parser = size, default_value = shown_size(Limits::default().max_value_size))]
    #[serde(deserialize_with = "values::size")]
    max_value_size: usize,
    /// A document that has to be kept whole
    #[arg(long, value_name = "SIZE", value_parser = size, default_value = shown_size(Limits::default().max_document_size))]
    #[serde(deserialize_with = "values::size")]
    max_document_size: usize,
    /// A document's tree
    #[arg(long, value_name = "SIZE", value_parser = size, default_value = shown_size(Limits::default().max_tree_memory))]
    #[serde(deserialize_with = "values::size")]
    max_tree_memory: usize,
    /// Evaluation steps for one subscription on one document
    #[arg(long, value_name = "N", default_value_t = Limits::default().max_steps)]
    #[serde(deserialize_with = "values::number")]
    max_steps: u64,
    /// One XPath
    #[arg(long, value_name = "SIZE", value_parser = size, default_value = shown_size(Limits::default().max_xpath_length))]
    #[serde(deserialize_with = "values::size")]
    max_xpath_length: usize,
    /// Brackets inside one another in one XPath
    #[arg(long, value_name = "N", value_parser = at_most(crate::xpath::DEEPEST), default_value_t = Limits::default().max_xpath_depth)]
    #[serde(deserialize_with = "xpath_depth")]
    max_xpath_depth: usize,
    /// One compiled regular expression
    #[arg(long, value_name = "SIZE", value_parser = size, default_value = shown_size(Limits::default().max_regex_size))]
    #[serde(deserialize_with = "values::size")]
    max_regex_size: usize,
    /// Each thread's lazy DFA; when it is full, the NFA takes over
    #[arg(long, value_name = "SIZE", value_parser = size, default_value = shown_size(Limits::default().dfa_cache_size))]
    #[serde(deserialize_with = "values::size")]
    dfa_cache_size: usize,
    /// Each thread's compiled regular expressions; when it is full, some are compiled again later
    #[arg(long, value_name = "SIZE", value_parser = size, default_value = shown_size(Limits::default().pattern_cache_size))]
    #[serde(deserialize_with = "values::size")]
    pattern_cache_size: usize,
}

impl LimitArgs {
    pub fn limits(&self) -> Limits {
        Limits {
            max_depth: self.max_depth,
            max_attributes: self.max_attributes,
            max_token_size: self.max_token_size,
            max_entity_growth: self.max_entity_growth,
            max_value_size: self.max_value_size,
            max_document_size: self.max_document_size,
            max_tree_memory: self.max_tree_memory,
            max_steps: self.max_steps,
            max_xpath_length: self.max_xpath_length,
            max_xpath_depth: self.max_xpath_depth,
            max_regex_size: self.max_regex_size,
            dfa_cache_size: self.dfa_cache_size,
            pattern_cache_size: self.pattern_cache_size,
        }
    }
}
