//! The TOML format, and the fields that it shares with the broker's JSON.

use super::file::{Entry, Origin, SourceFile, SubscriptionError};
use super::policy::time_as_text;
use super::{Defaults, Examples, Policy, Subscription};
use crate::tree::Select;
use crate::xpath::{Variables, XPathVersion};
use serde::Deserialize;
use std::collections::BTreeMap;
use std::ops::Range;
use toml::Spanned;

/// A subscription as users write it. `Text` is a string, with or without its place.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, bound = "Text: Deserialize<'de>")]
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
    pub group: Option<String>,
    pub priority: Option<i64>,
    pub key: Option<String>,
    pub once_per: Option<String>,
    pub when_changed: Option<String>,
    #[serde(default, deserialize_with = "time_as_text")]
    pub expires: Option<String>,
    pub enabled: Option<bool>,
    pub description: Option<String>,
    #[serde(default)]
    pub should_match: Vec<String>,
    #[serde(default)]
    pub should_not_match: Vec<String>,
    /// Only through the broker's API.
    pub since: Option<String>,
}

impl<Text: AsRef<str>> Fields<Text> {
    pub fn into_subscription(self, id: String, defaults: &Defaults) -> Subscription {
        let subscriber = self.subscriber.filter(|subscriber| *subscriber != id);
        let Fields { group, key, once_per, when_changed, expires, description, should_match, should_not_match, .. } =
            self;
        let (priority, enabled) = (self.priority.unwrap_or(0), self.enabled.unwrap_or(true));
        // Its other XPaths need prefixes and variables too.
        let all_xpaths = [self.xpath.as_ref(), key.as_deref().unwrap_or(""), when_changed.as_deref().unwrap_or("")];
        let plain =
            Subscription { xpath: self.xpath.as_ref().into(), ..defaults.subscription(id, &all_xpaths.join(" ")) };
        let plain =
            plain.with_policy(Policy { group, priority, key, once_per, when_changed, expires, enabled, description });
        let has_examples = !should_match.is_empty() || !should_not_match.is_empty();
        Subscription {
            examples: has_examples.then(|| Examples { should_match, should_not_match }.into()),
            namespaces: plain.namespaces.overlaid(self.namespaces),
            variables: plain.variables.overlaid(self.variables),
            subscriber,
            select: self.select,
            version: self.version.unwrap_or(plain.version),
            ..plain
        }
    }
}

#[cfg(feature = "store")]
impl Subscription {
    /// Its [`Fields`], but for those that have their defaults. A revision is a hash of these, so they must not change.
    pub(crate) fn to_fields(&self) -> serde_json::Value {
        use serde_json::json;
        let namespaces: BTreeMap<_, _> = self.namespaces.iter().collect();
        let mut fields = json!({"id": self.id, "xpath": self.xpath, "version": self.version});
        let optional = [
            ("subscriber", json!(self.subscriber)),
            ("select", json!(self.select)),
            ("namespaces", json!(Some(namespaces).filter(|all| !all.is_empty()))),
            ("variables", json!(Some(&self.variables).filter(|all| !all.is_empty()))),
        ];
        optional.into_iter().filter(|field| !field.1.is_null()).for_each(|(name, value)| fields[name] = value);
        json!(self.policy()).as_object().into_iter().flatten().for_each(|(name, value)| fields[name] = value.clone());
        fields
    }

    /// As a table of a subscription file.
    #[cfg(feature = "broker")]
    pub(crate) fn to_toml(&self) -> String {
        let table = toml::Table::try_from(self.to_fields()).unwrap_or_default();
        let lines: String = table.iter().map(|(name, value)| format!("{name} = {value}\n")).collect();
        format!("[[subscription]]\n{lines}\n")
    }
}

/// A text, and where it stands in its file.
#[derive(Deserialize)]
#[serde(from = "Spanned<String>")]
struct Placed(String, Range<usize>);

impl From<Spanned<String>> for Placed {
    fn from(spanned: Spanned<String>) -> Placed {
        let span = spanned.span();
        Placed(spanned.into_inner(), span)
    }
}

impl AsRef<str> for Placed {
    fn as_ref(&self) -> &str {
        &self.0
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
    namespaces: Option<BTreeMap<String, String>>,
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

impl From<OnlyTable> for Table {
    fn from(OnlyTable { namespaces, subscription }: OnlyTable) -> Table {
        Table { namespaces: namespaces.unwrap_or_default(), subscription }
    }
}

/// Reads a long file a few tables at a time, since TOML's parser needs forty times the size of its text. `None` if the
/// file has to be read whole: it is short or faulty, or a cut has fallen inside a string.
fn in_pieces(text: &str) -> Option<Table> {
    const PIECE: usize = 16 << 10;
    const HEAD: &str = "\n[[subscription]]";
    let (mut all, mut start) = (OnlyTable { namespaces: None, subscription: Vec::new() }, 0);
    (text.len() > PIECE).then_some(())?;
    while start < text.len() {
        let beyond = text.as_bytes().get(start + PIECE..).unwrap_or_default();
        let end = memchr::memmem::find(beyond, HEAD.as_bytes()).map_or(text.len(), |at| start + PIECE + at + 1);
        let mut piece: OnlyTable = toml::from_str(&text[start..end]).ok()?;
        let is_inline = start == 0 && !text[..end].contains(HEAD) && !text.starts_with(&HEAD[1..]);
        if (piece.namespaces.is_some() && all.namespaces.is_some()) || (is_inline && !piece.subscription.is_empty()) {
            return None;
        }
        for Placed(_, span) in piece.subscription.iter_mut().flat_map(|it| it.id.iter_mut().chain([&mut it.xpath])) {
            *span = start + span.start..start + span.end;
        }
        all.namespaces = all.namespaces.or(piece.namespaces);
        all.subscription.append(&mut piece.subscription);
        start = end;
    }
    Some(all.into())
}

pub(super) fn entries(file: &SourceFile, mut defaults: Defaults) -> impl Iterator<Item = Entry> {
    // A config has the broker's other keys beside these.
    let table = match file.is_config {
        true => file.parse_toml::<Table>(),
        false => in_pieces(&file.text).map_or_else(|| file.parse_toml::<OnlyTable>().map(Table::from), Ok),
    };
    let (table, error) = table.map_or_else(|error| (Table::default(), Some(Err(error))), |table| (table, None));
    defaults.namespaces = defaults.namespaces.overlaid(table.namespaces);
    let stem = file.stem();
    let (mut line, mut counted) = (1, 0);
    let entry = move |fields: Fields<Placed>| {
        let span = fields.xpath.1.clone();
        if fields.since.is_some() {
            return Err(file.error_at(span.start, "since can be used only through the broker's API"));
        }
        let id_at = fields.id.as_ref().map_or(span.start, |id| id.1.start).max(counted);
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
