//! The TOML format, and the fields that it shares with the broker's JSON.

use super::file::{Entry, Origin, SourceFile, SubscriptionError};
use super::{Defaults, Subscription};
use crate::tree::Select;
use crate::xpath::{Variables, XPathVersion};
use serde::Deserialize;
use std::collections::BTreeMap;
use toml::Spanned;

/// A subscription as users write it. `Text` is a string, with or without its place.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Fields<Text = String> {
    pub id: Option<Text>,
    pub xpath: Text,
    #[serde(default)]
    pub namespaces: BTreeMap<String, String>,
    #[serde(default)]
    pub variables: Variables,
    pub subscriber: Option<String>,
    pub select: Option<Select>,
    pub version: Option<XPathVersion>,
    /// Only through the broker's API.
    pub since: Option<String>,
}

impl<Text: AsRef<str>> Fields<Text> {
    pub fn into_subscription(self, id: String, defaults: &Defaults) -> Subscription {
        let subscriber = self.subscriber.filter(|subscriber| *subscriber != id);
        let plain = defaults.subscription(id, self.xpath.as_ref());
        Subscription {
            namespaces: plain.namespaces.overlaid(self.namespaces),
            variables: plain.variables.overlaid(self.variables),
            subscriber,
            select: self.select,
            version: self.version.unwrap_or(plain.version),
            ..plain
        }
    }
}

#[derive(Deserialize)]
#[serde(transparent)]
struct Placed(Spanned<String>);

impl AsRef<str> for Placed {
    fn as_ref(&self) -> &str {
        self.0.get_ref()
    }
}

#[derive(Default, Deserialize)]
struct Table {
    #[serde(default)]
    namespaces: BTreeMap<String, String>,
    #[serde(default)]
    subscription: Vec<Fields<Placed>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct OnlyTable {
    #[serde(default)]
    namespaces: BTreeMap<String, String>,
    #[serde(default)]
    subscription: Vec<Fields<Placed>>,
}

impl SourceFile {
    pub fn parse_toml<T: serde::de::DeserializeOwned>(&self) -> Result<T, SubscriptionError> {
        toml::from_str(&self.text).map_err(|error| {
            let at = error.span().map_or(0, |span| span.start);
            let is_curly = self.text.get(at..).is_some_and(|rest| rest.starts_with(['“', '”', '‘', '’']));
            let error = self
                .error_at(at, if is_curly { "this is a curly quote; use a straight ' or \"" } else { error.message() });
            // The line may hold a secret.
            if self.is_config { error.without_excerpt() } else { error }
        })
    }
}

pub(super) fn entries(file: &SourceFile, mut defaults: Defaults) -> impl Iterator<Item = Entry> {
    // A config has the broker's other keys beside these.
    let table = match file.is_config {
        true => file.parse_toml::<Table>(),
        false => file.parse_toml().map(|OnlyTable { namespaces, subscription }| Table { namespaces, subscription }),
    };
    let (table, error) = table.map_or_else(|error| (Table::default(), Some(Err(error))), |table| (table, None));
    defaults.namespaces = defaults.namespaces.overlaid(table.namespaces);
    let stem = file.stem();
    let (mut line, mut counted) = (1, 0);
    let entry = move |fields: Fields<Placed>| {
        let span = fields.xpath.0.span();
        if fields.since.is_some() {
            return Err(file.error_at(span.start, "since can be used only through the broker's API"));
        }
        let id_at = fields.id.as_ref().map_or(span.start, |id| id.0.span().start).max(counted);
        line += memchr::memchr_iter(b'\n', &file.text.as_bytes()[counted..id_at]).count();
        counted = id_at;
        let inside = file.text[span.start + 1..span.end].find(fields.xpath.as_ref());
        let origin =
            Origin { line, id_at, xpath_at: span.start + inside.map_or(0, |at| at + 1), is_verbatim: inside.is_some() };
        let id = fields.id.as_ref().map_or_else(|| format!("{stem}-{line}"), |id| id.as_ref().to_owned());
        Ok((fields.into_subscription(id, &defaults), origin))
    };
    error.into_iter().chain(table.subscription.into_iter().map(entry))
}
