//! The TOML format, and the fields that it shares with the broker's JSON.

use super::Subscription;
use super::file::{Entry, Origin, SourceFile, SubscriptionError};
use crate::tree::Select;
use crate::xpath::{Namespaces, XPathVersion};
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
    pub subscriber: Option<String>,
    pub select: Option<Select>,
    pub version: Option<XPathVersion>,
    /// Only through the broker's API.
    pub since: Option<String>,
}

impl<Text: AsRef<str>> Fields<Text> {
    /// `outer` and `version` hold where the fields say nothing else.
    pub fn into_subscription(self, id: String, outer: &Namespaces, version: XPathVersion) -> Subscription {
        let subscriber = self.subscriber.filter(|subscriber| *subscriber != id);
        let xpath = self.xpath.as_ref().to_owned();
        Subscription {
            id,
            xpath,
            namespaces: outer.overlaid(self.namespaces),
            subscriber,
            select: self.select,
            version: self.version.unwrap_or(version),
            is_from_file: false,
            budgeted: None,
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

#[derive(Deserialize)]
struct Table {
    #[serde(default)]
    namespaces: BTreeMap<String, String>,
    #[serde(default)]
    subscription: Vec<Fields<Placed>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
#[allow(dead_code, reason = "only the keys are checked")]
struct OnlyKnownKeys {
    namespaces: Option<serde::de::IgnoredAny>,
    subscription: Option<serde::de::IgnoredAny>,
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

pub(super) fn entries(file: &SourceFile, outer: &Namespaces, version: XPathVersion) -> Vec<Entry> {
    // A config has the broker's other keys beside these.
    let known = if file.is_config { Ok(()) } else { file.parse_toml::<OnlyKnownKeys>().map(drop) };
    let table: Table = match known.and_then(|()| file.parse_toml()) {
        Ok(table) => table,
        Err(error) => return vec![Err(error)],
    };
    let (namespaces, stem) = (outer.overlaid(table.namespaces), file.stem());
    let (mut line, mut counted) = (1, 0);
    let entry = |fields: Fields<Placed>| {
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
        Ok((fields.into_subscription(id, &namespaces, version), origin))
    };
    table.subscription.into_iter().map(entry).collect()
}
