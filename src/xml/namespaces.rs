//! The namespace bindings in scope.

use super::error::{Fault, excerpt};
use hashbrown::HashMap;

pub(crate) const XML_NAMESPACE: &str = "http://www.w3.org/XML/1998/namespace";
const XMLNS_NAMESPACE: &str = "http://www.w3.org/2000/xmlns/";

/// What lenient reading binds a prefix to that was never declared: its usual namespace in feeds, or one of its own.
pub(super) fn namespace_for_undeclared(prefix: &str) -> String {
    let usual = match prefix {
        "atom" => "http://www.w3.org/2005/Atom",
        "content" => "http://purl.org/rss/1.0/modules/content/",
        "dc" => "http://purl.org/dc/elements/1.1/",
        "dcterms" => "http://purl.org/dc/terms/",
        "geo" => "http://www.w3.org/2003/01/geo/wgs84_pos#",
        "georss" => "http://www.georss.org/georss",
        "itunes" => "http://www.itunes.com/dtds/podcast-1.0.dtd",
        "media" => "http://search.yahoo.com/mrss/",
        "rdf" => "http://www.w3.org/1999/02/22-rdf-syntax-ns#",
        "slash" => "http://purl.org/rss/1.0/modules/slash/",
        "sy" => "http://purl.org/rss/1.0/modules/syndication/",
        "wfw" => "http://wellformedweb.org/CommentAPI/",
        "xlink" => "http://www.w3.org/1999/xlink",
        "xsi" => "http://www.w3.org/2001/XMLSchema-instance",
        _ => return format!("urn:undeclared:{prefix}"),
    };
    usual.into()
}

/// An index into the scope. The default is "no namespace".
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct BindingId(usize);

const XML_BINDING: BindingId = BindingId(1);
const BUILT_IN: usize = 2;

struct Binding {
    prefix_start: usize,
    uri_start: usize,
    uri_end: usize,
    shadows: Option<BindingId>,
}

pub(super) struct Scope {
    text: String,
    bindings: Vec<Binding>,
    by_prefix: HashMap<Box<str>, BindingId>,
    default: BindingId,
    /// Whether `xmlns:p=""` undoes a prefix, as in XML 1.1.
    pub may_unbind: bool,
}

impl Scope {
    pub fn new() -> Scope {
        let built_in = |uri_end| Binding { prefix_start: 0, uri_start: 0, uri_end, shadows: None };
        Scope {
            text: XML_NAMESPACE.to_owned(),
            bindings: vec![built_in(0), built_in(XML_NAMESPACE.len())],
            by_prefix: HashMap::new(),
            default: BindingId::default(),
            may_unbind: false,
        }
    }

    pub fn len(&self) -> usize {
        self.bindings.len()
    }

    pub fn bytes(&self) -> usize {
        self.text.len()
    }

    pub fn clear(&mut self) {
        self.truncate(BUILT_IN);
    }

    pub fn bind(&mut self, prefix: &str, uri: &str) -> Result<(), Fault> {
        if prefix == "xml" && uri == XML_NAMESPACE {
            return Ok(());
        }
        if matches!(prefix, "xml" | "xmlns") || matches!(uri, XML_NAMESPACE | XMLNS_NAMESPACE) {
            return Err(Fault::malformed(0, "the prefixes xml and xmlns, and their namespaces, cannot be bound anew"));
        }
        if uri.is_empty() && !prefix.is_empty() && !self.may_unbind {
            return Err(Fault::malformed(0, format!("the prefix {} is bound to an empty namespace", excerpt(prefix))));
        }
        let id = BindingId(self.bindings.len());
        let shadows = match prefix {
            "" => Some(std::mem::replace(&mut self.default, id)),
            _ => self.by_prefix.insert(prefix.into(), id),
        };
        let prefix_start = self.text.len();
        self.text.push_str(prefix);
        self.text.push_str(uri);
        let uri_start = prefix_start + prefix.len();
        self.bindings.push(Binding { prefix_start, uri_start, uri_end: self.text.len(), shadows });
        Ok(())
    }

    #[inline]
    pub fn truncate(&mut self, len: usize) {
        while self.bindings.len() > len {
            self.unbind_last();
        }
    }

    fn unbind_last(&mut self) {
        let Some(binding) = self.bindings.pop() else { return };
        match (&self.text[binding.prefix_start..binding.uri_start], binding.shadows) {
            ("", outer) => self.default = outer.unwrap_or_default(),
            (prefix, Some(outer)) => drop(self.by_prefix.insert(prefix.into(), outer)),
            (prefix, None) => drop(self.by_prefix.remove(prefix)),
        }
        self.text.truncate(binding.prefix_start);
    }

    pub fn default_binding(&self) -> BindingId {
        self.default
    }

    pub fn find(&self, prefix: &str) -> Option<BindingId> {
        match prefix {
            "" => Some(self.default),
            "xml" => Some(XML_BINDING),
            _ => self.by_prefix.get(prefix).copied().filter(|&id| !(self.may_unbind && self.uri(id).is_empty())),
        }
    }

    #[inline]
    pub fn uri(&self, id: BindingId) -> &str {
        if id == BindingId::default() { "" } else { self.pair(id.0).1 }
    }

    fn pair(&self, index: usize) -> (&str, &str) {
        let binding = &self.bindings[index];
        (&self.text[binding.prefix_start..binding.uri_start], &self.text[binding.uri_start..binding.uri_end])
    }

    pub fn declared_since(&self, len: usize) -> impl Iterator<Item = (&str, &str)> {
        (len..self.bindings.len()).map(|index| self.pair(index))
    }

    pub fn in_force_before(&self, len: usize) -> impl Iterator<Item = (&str, &str)> {
        (BUILT_IN..len).filter_map(|index| {
            let (prefix, uri) = self.pair(index);
            (self.find(prefix) == Some(BindingId(index)) && !uri.is_empty()).then_some((prefix, uri))
        })
    }
}
