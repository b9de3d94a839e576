//! Subscriptions, and the files that hold them.
//!
//! A [`Subscription`] is an XPath with an id, not yet compiled. `list` and `table` read the two
//! file formats, and hand each subscription on with the place it came from.

mod file;
mod list;
mod policy;
mod table;

pub use file::SubscriptionError;
pub(crate) use file::{Origin, SourceFile, files_in};
pub use policy::Policy;
pub(crate) use policy::{Examples, Times};
#[cfg(feature = "store")]
pub(crate) use table::Fields;

use crate::Limits;
use crate::tree::Select;
use crate::xpath::{Namespaces, Parsed, Variables, XPathError, XPathVersion, parse_as};
use std::sync::Arc;

/// An XPath with an id. A document matches when `boolean(XPATH)` is true of it.
///
/// ```
/// use twigcast::{Namespaces, Select, Subscription};
///
/// let titles = Subscription::new("rust-titles", "//entry[contains(., 'Rust')]/title")
///     .with_namespaces(Namespaces::new().with_default("http://www.w3.org/2005/Atom"))
///     .with_subscriber("newsroom")
///     .with_select(Select::Text);
/// assert_eq!(titles.subscriber(), "newsroom");
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Subscription {
    pub(crate) id: String,
    pub(crate) xpath: String,
    pub(crate) namespaces: Namespaces,
    pub(crate) variables: Variables,
    pub(crate) subscriber: Option<String>,
    pub(crate) select: Option<Select>,
    pub(crate) version: XPathVersion,
    /// `None` for the default one.
    pub(crate) policy: Option<Arc<Policy>>,
    /// Only `check` reads them, and a filter does not keep them.
    pub(crate) examples: Option<Arc<Examples>>,
    /// Set by the broker if it drops repeats. It tells it from an earlier one with its id, whose memory is not its own.
    pub(crate) birth: u64,
    /// Set by the broker, whose API leaves such subscriptions alone.
    pub(crate) is_from_file: bool,
    /// Set by the broker, for what a subscribe token has made.
    pub(crate) budgeted: Option<Budgeted>,
}

/// What holds for a subscription that does not say otherwise.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Defaults {
    pub namespaces: Namespaces,
    pub variables: Variables,
    pub version: XPathVersion,
}

impl Defaults {
    pub fn subscription(&self, id: String, xpath: &str) -> Subscription {
        let (namespaces, variables) = (self.namespaces.needed_by(xpath), self.variables.named_in(xpath));
        Subscription { namespaces, variables, version: self.version, ..Subscription::new(id, xpath) }
    }

    #[cfg(feature = "broker")]
    pub fn for_recipes(&self) -> crate::RecipeDefaults {
        let Defaults { namespaces, variables, version } = self.clone();
        crate::RecipeDefaults { namespaces, variables, version, ..Default::default() }
    }

    #[cfg(feature = "broker")]
    pub fn parse(&self, xpath: &str, limits: &Limits) -> Result<Parsed, XPathError> {
        parse_as(self.version, xpath, &self.namespaces, &self.variables, limits)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Budgeted {
    /// The subscriptions with the same payer share one budget.
    pub payer: u64,
    /// If it is suspended, the budget that it kept passing. It is then kept, but not compiled.
    pub suspension: Option<Excess>,
}

/// Which of its budgets for one document a payer has passed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Excess {
    Work,
    Selection,
}

impl Subscription {
    /// The id is 1 to 128 of `A-Z a-z 0-9 _ -`. Both are checked when it is added to a filter.
    pub fn new(id: impl Into<String>, xpath: impl Into<String>) -> Subscription {
        Subscription {
            id: id.into(),
            xpath: xpath.into(),
            namespaces: Namespaces::new(),
            variables: Variables::new(),
            subscriber: None,
            select: None,
            version: XPathVersion::V1_0,
            policy: None,
            examples: None,
            birth: 0,
            is_from_file: false,
            budgeted: None,
        }
    }

    /// Sets the prefixes that the XPath may use.
    #[must_use]
    pub fn with_namespaces(mut self, namespaces: Namespaces) -> Subscription {
        self.namespaces = namespaces;
        self
    }

    /// Sets the values of the XPath's variables.
    #[must_use]
    pub fn with_variables(mut self, variables: Variables) -> Subscription {
        self.variables = variables;
        self
    }

    /// Sets the owner, whose name follows the same rule as ids.
    #[must_use]
    pub fn with_subscriber(mut self, subscriber: impl Into<String>) -> Subscription {
        self.subscriber = Some(subscriber.into()).filter(|subscriber| *subscriber != self.id);
        self
    }

    /// Asks for what the XPath selects with each match.
    #[must_use]
    pub fn with_select(mut self, select: Select) -> Subscription {
        self.select = Some(select);
        self
    }

    /// Sets the version of XPath that it is written in. The default is 1.0.
    #[must_use]
    pub fn with_version(mut self, version: XPathVersion) -> Subscription {
        self.version = version;
        self
    }

    /// Sets when its matches count.
    #[must_use]
    pub fn with_policy(mut self, policy: Policy) -> Subscription {
        self.policy = (policy != policy::NO_POLICY).then(|| Arc::new(policy));
        self
    }

    /// When its matches count.
    pub fn policy(&self) -> &Policy {
        Policy::or_none(self.policy.as_deref())
    }

    /// The version of XPath that it is written in.
    pub fn version(&self) -> XPathVersion {
        self.version
    }

    /// The id.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// The XPath, as it was written.
    pub fn xpath(&self) -> &str {
        &self.xpath
    }

    /// The prefixes that the XPath may use.
    pub fn namespaces(&self) -> &Namespaces {
        &self.namespaces
    }

    /// The values of the XPath's variables.
    pub fn variables(&self) -> &Variables {
        &self.variables
    }

    pub(crate) fn parse(&self, limits: &Limits) -> Result<Parsed, XPathError> {
        parse_as(self.version, &self.xpath, &self.namespaces, &self.variables, limits)
    }

    /// The owner: by default, a subscriber named as the id is.
    pub fn subscriber(&self) -> &str {
        self.subscriber.as_deref().unwrap_or(&self.id)
    }

    /// The form in which matches report what they select, if they do.
    pub fn select(&self) -> Option<Select> {
        self.select
    }
}

pub(crate) const LONGEST_NAME: usize = 128;

pub(crate) fn is_name_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-')
}

/// A name that [`check_name`] refused.
#[derive(Debug)]
pub(crate) struct BadName {
    what: String,
    /// As much of the name as it takes to see the fault.
    shown: String,
}

impl std::fmt::Display for BadName {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "the {} {:?} is not 1 to {LONGEST_NAME} of the characters A-Z a-z 0-9 _ -", self.what, self.shown)
    }
}

impl std::error::Error for BadName {}

/// Ids and subscriber names are safe as they are in a NATS subject, a header, a URL and JSON.
pub(crate) fn check_name(what: &str, name: &str) -> Result<(), BadName> {
    match (1..=LONGEST_NAME).contains(&name.len()) && name.bytes().all(is_name_byte) {
        true => Ok(()),
        false => Err(BadName { what: what.into(), shown: name.chars().take(LONGEST_NAME + 2).collect() }),
    }
}
