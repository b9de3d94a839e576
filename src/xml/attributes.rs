//! The inside of a start tag: names, values, defaults, duplicates and namespaces.

use super::chars::{is_name_start, name_length, space_length};
use super::dtd::{AttributeType, Dtd, collapse_spaces};
use super::error::{Fault, excerpt};
use super::event::{AttributeSpan, NameSpan};
use super::namespaces::{Scope, namespace_for_undeclared};
use super::reference::Resolver;
use hashbrown::HashSet;
use std::hash::Hash;

/// A start tag as spans of some text: the input itself, or a rewritten copy.
#[derive(Default)]
pub(super) struct Tag {
    pub name: NameSpan,
    pub attributes: Vec<AttributeSpan>,
    /// False only if no name has a prefix and no namespace is declared.
    pub uses_namespaces: bool,
}

pub(super) fn too_many_attributes(at: usize, limit: usize) -> Fault {
    Fault::limit(at, "the number of attributes on this element", limit, "max-attributes")
}

impl Tag {
    /// Reads what stands between `<` and `>` or `/>`, copying names and normalised values to `text`.
    /// Says whether the tag means the same without the DTD and without repairs.
    pub fn read(
        &mut self,
        inside: &str,
        most_attributes: usize,
        dtd: &Dtd,
        resolver: &mut Resolver,
        text: &mut String,
    ) -> Result<bool, Fault> {
        text.clear();
        self.attributes.clear();
        self.uses_namespaces = true;
        let element = &inside[..name_length(inside)];
        self.name = push_name(element, text)?;
        let declared = dtd.attribute_lists.get(element);
        let mut is_standard = declared.is_none();
        let mut at = element.len();
        loop {
            let spaces = space_length(&inside[at..]);
            at += spaces;
            if at == inside.len() {
                break;
            }
            if self.attributes.len() == most_attributes {
                return Err(too_many_attributes(at, most_attributes));
            }
            let name = &inside[at..at + name_length(&inside[at..])];
            if name.is_empty() || spaces == 0 {
                let (element, found) = (excerpt(element), excerpt(&inside[at..]));
                let message =
                    format!("expected a space and an attribute, or the end of <{element}>, found \"{found}\"");
                return Err(Fault::malformed(at, message));
            }
            let span = push_name(name, text).map_err(|fault| fault.shifted(at))?;
            let (start, end) = quoted_value(inside, at + name.len()).ok_or_else(|| {
                Fault::malformed(at, format!("the attribute {} needs = and a value in quotes", excerpt(name)))
            })?;
            is_standard &=
                resolver.push_attribute_value(&inside[start..end], dtd, text).map_err(|fault| fault.shifted(start))?;
            let kind = declared.and_then(|list| list.types.get(name)).copied().unwrap_or(AttributeType::Text);
            if kind != AttributeType::Text {
                collapse_spaces(text, span.end);
            }
            self.push_attribute(span, text.len(), kind);
            at = end + 1;
        }
        if let Some(list) = declared.filter(|list| !list.defaults.is_empty()) {
            let given: HashSet<&str> =
                self.attributes.iter().map(|span| &text[span.name.start..span.name.end]).collect();
            let missing: Vec<_> = list.defaults.iter().filter(|(name, _)| !given.contains(&**name)).collect();
            drop(given);
            for (name, value) in missing {
                // Defaults multiply a document as entities do, but honest DTDs are lavish with them.
                resolver.grow(1 + (name.len() + value.len()) / 10)?;
                let span = push_name(name, text)?;
                text.push_str(value);
                self.push_attribute(span, text.len(), list.types[name]);
            }
            if self.attributes.len() > most_attributes {
                return Err(too_many_attributes(0, most_attributes));
            }
        }
        Ok(is_standard)
    }

    fn push_attribute(&mut self, name: NameSpan, value_end: usize, kind: AttributeType) {
        self.attributes.push(AttributeSpan {
            name,
            value_start: name.end,
            value_end,
            is_id: kind == AttributeType::Id,
        });
    }

    /// Adds a declaration for each prefix that lacks one, and returns their number.
    pub fn declare_missing_prefixes(&mut self, text: &mut String, scope: &Scope) -> Result<u64, Fault> {
        let names = || std::iter::once(self.name).chain(self.attributes.iter().map(|span| span.name));
        let prefix = |name: NameSpan| &text[name.start..name.local.saturating_sub(1).max(name.start)];
        let mut missing: Vec<_> =
            names().map(prefix).filter(|&prefix| prefix != "xmlns" && scope.find(prefix).is_none()).collect();
        if missing.is_empty() {
            return Ok(0);
        }
        let mut known: HashSet<_> =
            names().filter(|&name| prefix(name) == "xmlns").map(|name| &text[name.local..name.end]).collect();
        missing.retain(|prefix| known.insert(prefix));
        drop(known);
        let missing: Vec<_> = missing.into_iter().map(str::to_owned).collect();
        for prefix in &missing {
            let span = push_name(&format!("xmlns:{prefix}"), text)?;
            text.push_str(&namespace_for_undeclared(prefix));
            self.push_attribute(span, text.len(), AttributeType::Text);
        }
        Ok(missing.len() as u64)
    }

    /// Moves namespace declarations into the scope, resolves prefixes, and refuses duplicates.
    #[inline]
    pub fn resolve(&mut self, text: &str, scope: &mut Scope) -> Result<(), Fault> {
        if self.attributes.len() > 1 {
            let bytes = text.as_bytes();
            if let Some(span) = first_duplicate(&self.attributes, |span| &bytes[span.name.start..span.name.end]) {
                return Err(duplicate(text, span));
            }
        }
        if self.uses_namespaces {
            return self.resolve_namespaces(text, scope);
        }
        self.name.binding = scope.default_binding();
        Ok(())
    }

    fn resolve_namespaces(&mut self, text: &str, scope: &mut Scope) -> Result<(), Fault> {
        let prefix = |name: NameSpan| &text[name.start..name.local.saturating_sub(1).max(name.start)];
        let declared_prefix = |name: NameSpan| match (prefix(name), &text[name.local..name.end]) {
            ("", "xmlns") => Some(""),
            ("xmlns", local) => Some(local),
            _ => None,
        };
        for span in &self.attributes {
            if let Some(prefix) = declared_prefix(span.name) {
                scope.bind(prefix, &text[span.value_start..span.value_end])?;
            }
        }
        self.attributes.retain(|span| declared_prefix(span.name).is_none());
        let find = |name: NameSpan| {
            scope.find(prefix(name)).ok_or_else(|| {
                let (prefix, name) = (excerpt(prefix(name)), excerpt(&text[name.start..name.end]));
                Fault::malformed(0, format!("the prefix {prefix} of {name} is not declared; add xmlns:{prefix}=\"…\""))
            })
        };
        self.name.binding = find(self.name)?;
        let mut prefixed = 0;
        for span in self.attributes.iter_mut().filter(|span| span.name.local > span.name.start) {
            span.name.binding = find(span.name)?;
            prefixed += 1;
        }
        let expanded = |span: &AttributeSpan| (&text[span.name.local..span.name.end], scope.uri(span.name.binding));
        match (prefixed > 1).then(|| first_duplicate(&self.attributes, expanded)).flatten() {
            Some(span) => Err(duplicate(text, span)),
            None => Ok(()),
        }
    }
}

fn duplicate(text: &str, span: &AttributeSpan) -> Fault {
    Fault::malformed(0, format!("duplicate attribute {}", excerpt(&text[span.name.start..span.name.end])))
}

#[inline]
fn first_duplicate<K: Hash + Eq>(spans: &[AttributeSpan], key: impl Fn(&AttributeSpan) -> K) -> Option<&AttributeSpan> {
    const FEW: usize = 16;
    if spans.len() <= FEW {
        let repeats =
            |&(at, span): &(usize, &AttributeSpan)| spans[..at].iter().any(|earlier| key(earlier) == key(span));
        return spans.iter().enumerate().skip(1).find(repeats).map(|(_, span)| span);
    }
    let mut seen = HashSet::with_capacity(spans.len());
    spans.iter().find(|span| !seen.insert(key(span)))
}

fn push_name(name: &str, text: &mut String) -> Result<NameSpan, Fault> {
    let start = text.len();
    text.push_str(name);
    let local = match name.split_once(':') {
        // Legal XML from before namespaces: the colon is part of the name.
        None | Some(("", _) | (_, "")) => start,
        Some((prefix, local)) if local.starts_with(is_name_start) && !local.contains(':') => start + prefix.len() + 1,
        Some(_) => return Err(Fault::malformed(0, format!("{} is not of the form prefix:name", excerpt(name)))),
    };
    Ok(NameSpan { start, local, end: text.len(), ..NameSpan::default() })
}

/// The span of the value in the `= "value"` that stands at `at`.
pub(super) fn quoted_value(text: &str, mut at: usize) -> Option<(usize, usize)> {
    at += space_length(&text[at..]);
    text[at..].strip_prefix('=')?;
    at += 1 + space_length(&text[at + 1..]);
    let quote = *text.as_bytes().get(at).filter(|quote| matches!(quote, b'"' | b'\''))?;
    Some((at + 1, at + 1 + memchr::memchr(quote, &text.as_bytes()[at + 1..])?))
}
