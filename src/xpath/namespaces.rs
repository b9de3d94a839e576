//! The prefixes that an XPath may use.

use crate::xml::{XML_NAMESPACE, is_name_char, is_name_start};
use std::collections::BTreeMap;
use std::sync::Arc;

/// Up to this many bindings are kept with a subscription whether it uses them or not.
const FEW: usize = 64;

/// Prefixes for XPaths. Cheap to clone.
///
/// ```
/// let namespaces = twigcast::Namespaces::new()
///     .with_prefix("cap", "urn:oasis:names:tc:emergency:cap:1.2")
///     .with_default("http://www.w3.org/2005/Atom");
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Namespaces(Option<Arc<BTreeMap<String, String>>>);

impl Namespaces {
    /// No prefixes but `xml`. Unprefixed names are in no namespace, as XPath 1.0 has it.
    pub fn new() -> Namespaces {
        Namespaces::default()
    }

    /// Binds `prefix`. The empty prefix sets the default, as [`with_default`](Self::with_default) does.
    #[must_use]
    pub fn with_prefix(mut self, prefix: impl Into<String>, uri: impl Into<String>) -> Namespaces {
        Arc::make_mut(self.0.get_or_insert_default()).insert(prefix.into(), uri.into());
        self
    }

    /// Sets the namespace of unprefixed element names. `"*"` means any namespace, or none.
    #[must_use]
    pub fn with_default(self, uri: impl Into<String>) -> Namespaces {
        self.with_prefix("", uri)
    }

    /// The bindings, by prefix. The default has the empty prefix.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().flat_map(|map| map.iter()).map(|(prefix, uri)| (prefix.as_str(), uri.as_str()))
    }

    /// These bindings, with `inner`'s on top.
    pub(crate) fn overlaid<P: Into<String>, U: Into<String>>(
        &self,
        inner: impl IntoIterator<Item = (P, U)>,
    ) -> Namespaces {
        inner.into_iter().fold(self.clone(), |all, (prefix, uri)| all.with_prefix(prefix, uri))
    }

    /// Of many bindings, just those that the XPath can use. Otherwise each subscription of a file would take
    /// memory and storage for all the others' prefixes.
    pub(crate) fn needed_by(&self, xpath: &str) -> Namespaces {
        // A cast to a QName may look up a prefix that comes from the document.
        let Some(all) = self.0.as_ref().filter(|all| all.len() > FEW && !xpath.contains("QName")) else {
            return self.clone();
        };
        let prefixes = xpath.split(':').filter_map(|before| before.rsplit(|c| !is_name_char(c)).next());
        // A name may follow a number or a minus without a space, as in `1-p:a`.
        let prefixes = prefixes.flat_map(|run| [run, run.trim_start_matches(|c| !is_name_start(c))]).chain([""]);
        Namespaces::new().overlaid(prefixes.filter_map(|prefix| all.get_key_value(prefix)))
    }

    pub(crate) fn len(&self) -> usize {
        self.0.as_ref().map_or(0, |all| all.len())
    }

    /// Whether they are one in memory.
    pub(crate) fn is_same(&self, other: &Namespaces) -> bool {
        self.0.as_ref().map(Arc::as_ptr) == other.0.as_ref().map(Arc::as_ptr)
    }

    pub(crate) fn uri(&self, prefix: &str) -> Option<&str> {
        match prefix {
            "xml" => Some(XML_NAMESPACE),
            _ => self.0.as_ref()?.get(prefix).map(String::as_str),
        }
    }
}
