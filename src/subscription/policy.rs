//! What decides whether a subscription's match counts, apart from its XPath.

use serde::{Deserialize, Deserializer, Serialize};

const LONGEST_DESCRIPTION: usize = 4096;

/// When the matches of a subscription count. Its values are checked when the subscription is added to a filter.
///
/// ```
/// use twigcast::{Filter, Policy, Subscription};
///
/// let mut policy = Policy::default();
/// (policy.key, policy.once_per) = (Some("/reading/@sensor".into()), Some("10m".into()));
/// let mut builder = Filter::builder();
/// builder.add(Subscription::new("hot", "/reading[. > 30]").with_policy(policy))?;
/// let mut matcher = builder.build().matcher();
/// assert_eq!(matcher.match_str("<reading sensor='a'>31</reading>")?.len(), 1);
/// assert_eq!(matcher.match_str("<reading sensor='a'>32</reading>")?.len(), 0);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Policy {
    /// Of a group's subscriptions that match a document, only one counts. The name follows the rule for ids.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub group: Option<String>,
    /// That is the one with the highest priority, and among equals the first id.
    #[serde(skip_serializing_if = "is_zero")]
    pub priority: i64,
    /// An XPath whose string names what a document is about. Without it, all documents have one key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    /// A span such as `10m`. A match is dropped if one with its key counted less than that long ago.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub once_per: Option<String>,
    /// An XPath. A match is dropped if its string is what it was at the last match with this key that counted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub when_changed: Option<String>,
    /// A time such as `2027-01-31T00:00:00Z`, from which on it matches nothing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expires: Option<String>,
    /// If not, it is kept but matches nothing.
    #[serde(skip_serializing_if = "Clone::clone")]
    pub enabled: bool,
    /// A note for people.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub description: Option<String>,
}

fn is_zero(number: &i64) -> bool {
    *number == 0
}

impl Default for Policy {
    fn default() -> Policy {
        NO_POLICY.clone()
    }
}

pub(super) static NO_POLICY: Policy = Policy {
    group: None,
    priority: 0,
    key: None,
    once_per: None,
    when_changed: None,
    expires: None,
    enabled: true,
    description: None,
};

/// A time in quotes, or as TOML writes one without.
pub(super) fn time_as_text<'de, D: Deserializer<'de>>(value: D) -> Result<Option<String>, D::Error> {
    match Option::<toml::Value>::deserialize(value)? {
        None => Ok(None),
        Some(toml::Value::String(text)) => Ok(Some(text)),
        Some(toml::Value::Datetime(time)) => Ok(Some(time.to_string())),
        Some(_) => Err(serde::de::Error::custom("expires takes a time such as 2027-01-31T00:00:00Z")),
    }
}

/// A policy's span and time, in milliseconds.
#[derive(Clone, Copy, Default)]
pub(crate) struct Times {
    pub once_per: Option<i64>,
    pub expires: Option<i64>,
}

impl Policy {
    pub(crate) fn or_none(policy: Option<&Policy>) -> &Policy {
        policy.unwrap_or(&NO_POLICY)
    }

    /// Whether it has `once_per` or `when_changed`, and so drops repeats.
    pub(crate) fn remembers(&self) -> bool {
        self.once_per.is_some() || self.when_changed.is_some()
    }

    /// Its XPaths, each with the name of its key.
    pub(crate) fn xpaths(&self) -> [(&'static str, Option<&str>); 2] {
        [("key", self.key.as_deref()), ("when_changed", self.when_changed.as_deref())]
    }

    /// Checks all but its XPaths.
    pub(crate) fn times(&self) -> Result<Times, String> {
        self.group.iter().try_for_each(|name| super::check_name("group", name)).map_err(|why| why.to_string())?;
        if self.priority != 0 && self.group.is_none() {
            return Err("a priority needs a group".into());
        }
        if self.description.as_ref().is_some_and(|text| text.len() > LONGEST_DESCRIPTION) {
            return Err(format!("a description has a fixed limit of {LONGEST_DESCRIPTION} bytes"));
        }
        let span = |text: &str| {
            let span = humantime::parse_duration(text).ok().and_then(|span| i64::try_from(span.as_millis()).ok());
            span.filter(|&span| span > 0).ok_or_else(|| format!("once_per takes a span such as 10m, not {text:.40?}"))
        };
        let time = |text: &str| {
            let time = text.parse::<jiff::Timestamp>().or_else(|_| format!("{text}T00:00:00Z").parse());
            let refusal = || format!("expires takes a time such as 2027-01-31T00:00:00Z or a date, not {text:.40?}");
            time.map(jiff::Timestamp::as_millisecond).map_err(|_| refusal())
        };
        let once_per = self.once_per.as_deref().map(span).transpose()?;
        Ok(Times { once_per, expires: self.expires.as_deref().map(time).transpose()? })
    }
}

/// Documents that a rule must match, or must not. Each is written out, or is a path relative to the rule's file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Examples {
    pub should_match: Vec<String>,
    pub should_not_match: Vec<String>,
}
