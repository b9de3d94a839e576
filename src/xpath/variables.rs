//! The values that an XPath's variables have from outside.

use super::atomic::{Atomic, AtomicType};
use super::list::List;
use crate::xml::{is_name_char, is_name_start};
use serde_json::Value as Json;
use std::collections::BTreeMap;
use std::sync::Arc;

/// Values for an XPath's variables, by name. A value is never read as XPath, so it is safe to take from a stranger.
/// Cheap to clone.
///
/// ```
/// use twigcast::{Filter, Subscription, Variables};
///
/// let variables = Variables::new().with_text("name", "O'Brien").with_number("least", 5.0).with_texts("codes", ["a", "b"]);
/// let mut builder = Filter::builder();
/// builder.add(Subscription::new("mine", "/order[by = $name][total > $least][code = $codes]").with_variables(variables))?;
/// let order = "<order><by>O'Brien</by><total>7</total><code>b</code></order>";
/// assert_eq!(builder.build().matcher().match_str(order)?.len(), 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, serde::Deserialize)]
#[serde(try_from = "BTreeMap<String, Json>")]
pub struct Variables(Option<Arc<SortedByName>>);

type SortedByName = Vec<(Box<str>, Given)>;

// No value is unequal to itself, since NaN is kept as `Given::NoNumber`.
impl Eq for Variables {}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Given {
    One(Atomic<'static>),
    /// NaN or an infinity, which no stored subscription could hold.
    NoNumber,
    EmptyList,
    List(Arc<List>),
}

/// A number has the type that it would have as a literal: an integer or a decimal, if those can hold it.
fn number(digits: String) -> Option<Atomic<'static>> {
    let double: f64 = digits.parse().ok().filter(|double: &f64| double.is_finite())?;
    let exact = [AtomicType::Integer, AtomicType::Decimal].map(|kind| Atomic::string(&*digits).cast(kind).ok());
    let exact = exact.into_iter().flatten().find(|exact| exact.to_double() == Some(double));
    Some(exact.map_or(Atomic::Double(double), Atomic::detached))
}

impl Given {
    /// A list must have only strings, or only numbers of up to 15 digits.
    fn list(items: Vec<Atomic<'static>>) -> Option<Given> {
        if items.is_empty() { Some(Given::EmptyList) } else { List::of(items).map(Given::List) }
    }

    fn of_json(json: Json) -> Option<Given> {
        let scalar = |json| match json {
            Json::String(text) => Some(Atomic::string(text)),
            Json::Number(digits) => number(digits.to_string()),
            Json::Bool(truth) => Some(Atomic::Boolean(truth)),
            _ => None,
        };
        match json {
            Json::Array(items) => Given::list(items.into_iter().map(scalar).collect::<Option<_>>()?),
            other => scalar(other).map(Given::One),
        }
    }

    fn to_json(&self) -> Json {
        let scalar = |atomic: &Atomic<'_>| match atomic {
            Atomic::Boolean(truth) => Json::Bool(*truth),
            Atomic::String(_, text) => Json::from(&**text),
            number => number.text().parse().unwrap_or_default(),
        };
        match self {
            Given::One(atomic) => scalar(atomic),
            Given::NoNumber => Json::Null,
            Given::EmptyList => Json::Array(Vec::new()),
            Given::List(list) => list.items().iter().map(scalar).collect(),
        }
    }

    /// About what it takes as the text of an XPath.
    pub fn bytes(&self) -> usize {
        match self {
            Given::One(atomic) => atomic.extra_bytes(),
            Given::List(list) => list.bytes(),
            Given::NoNumber | Given::EmptyList => 0,
        }
    }
}

impl Variables {
    /// No variables.
    pub fn new() -> Variables {
        Variables::default()
    }

    /// Gives `$name` a string.
    #[must_use]
    pub fn with_text(self, name: &str, text: impl Into<String>) -> Variables {
        self.with(name, Given::One(Atomic::string(text.into())))
    }

    /// Gives `$name` a number. An XPath that uses one which is not finite is refused.
    #[must_use]
    pub fn with_number(self, name: &str, value: f64) -> Variables {
        self.with(name, number(value.to_string()).map_or(Given::NoNumber, Given::One))
    }

    /// Gives `$name` a list of strings. It is a sequence in XPath 3.1, and in 1.0 it compares as a node-set does.
    #[must_use]
    pub fn with_texts<T: Into<String>>(self, name: &str, texts: impl IntoIterator<Item = T>) -> Variables {
        let items = texts.into_iter().map(|text| Atomic::string(text.into())).collect();
        self.with(name, Given::list(items).unwrap_or(Given::EmptyList))
    }

    /// Whether no variable has a value.
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// These values, with `inner`'s on top.
    #[must_use]
    pub fn overlaid(self, inner: Variables) -> Variables {
        if self.is_empty() {
            return inner;
        }
        inner.iter().fold(self, |all, (name, given)| all.with(name, given.clone()))
    }

    fn with(mut self, name: &str, given: Given) -> Variables {
        let all = Arc::make_mut(self.0.get_or_insert_default());
        match all.binary_search_by_key(&name, |own| &own.0) {
            Ok(at) => all[at].1 = given,
            Err(at) => all.insert(at, (name.into(), given)),
        }
        self
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&str, &Given)> {
        self.0.iter().flat_map(|all| all.iter()).map(|(name, given)| (&**name, given))
    }

    pub(crate) fn get(&self, name: &str) -> Option<&Given> {
        let all = self.0.as_ref()?;
        all.binary_search_by_key(&name, |own| &own.0).ok().map(|at| &all[at].1)
    }

    /// Those that the XPath may use, so that a subscription keeps no value that was meant for another.
    pub(crate) fn named_in(&self, xpath: &str) -> Variables {
        let after_marks = xpath.split('$').skip(1).take_while(|_| !self.is_empty());
        let names = after_marks.filter_map(|rest| rest.trim_start().split(|c| !is_name_char(c)).next());
        names
            .filter_map(|name| Some((name, self.get(name)?)))
            .fold(Variables::new(), |all, it| all.with(it.0, it.1.clone()))
    }

    /// Says what is wrong with a name, if anything is.
    pub(crate) fn check_name(name: &str) -> Result<(), String> {
        match name.starts_with(is_name_start) && name.chars().all(is_name_char) {
            true => Ok(()),
            false => Err(format!("{:?} is no name for a variable; write it without the $", format!("{name:.40}"))),
        }
    }
}

impl TryFrom<BTreeMap<String, Json>> for Variables {
    type Error = String;

    fn try_from(map: BTreeMap<String, Json>) -> Result<Variables, String> {
        const KINDS: &str = "a string, a number, a boolean, a list of strings, or a list of numbers of up to 15 digits";
        let entry = |(name, json): (String, Json)| {
            Variables::check_name(&name)?;
            let given = Given::of_json(json).ok_or_else(|| format!("the variable {name:.40} must be {KINDS}"))?;
            Ok((name.into(), given))
        };
        let all: Vec<_> = map.into_iter().map(entry).collect::<Result<_, String>>()?;
        Ok(Variables((!all.is_empty()).then(|| Arc::new(all))))
    }
}

impl serde::Serialize for Variables {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.iter().map(|(name, given)| (name, given.to_json())))
    }
}
