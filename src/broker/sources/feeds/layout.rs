//! Where in a fetched text the feed begins, and where its entries stand.

use super::Failure;
use crate::input::{ReadOptions, Reader};
use crate::xml::{Handler, NameTest, Refusal, RoughTag, StartTag, TagKind, Tags, is_page_element};
use crate::{Limits, SplitPath};

const RSS_1_0: &str = "http://purl.org/rss/1.0/";
const ROOTS: [&str; 3] = ["rss", "feed", "RDF"];
const ENTRIES: [&str; 2] = ["item", "entry"];

/// A document's root element.
#[derive(Default)]
pub(super) struct Root {
    local: String,
    /// `None` if its tag is too broken to tell.
    namespace: Option<Box<str>>,
}

/// Stops the parser at the root's start tag.
impl Handler for Root {
    fn start(&mut self, tag: &StartTag<'_>) -> Result<(), Refusal> {
        *self = Root { local: tag.name().local.into(), namespace: Some(tag.name().namespace.into()) };
        Err(Refusal::fixed(String::new()))
    }
}

impl Root {
    pub fn of(document: &[u8], options: ReadOptions, limits: &Limits) -> Result<Root, Failure> {
        let mut root = Root::default();
        match Reader::new(limits).read(document, options, &mut root) {
            Err(error) if root.local.is_empty() => Err(error.into()),
            _ => Ok(root),
        }
    }

    /// The root of the feed in a text that may have junk around it, and where the feed begins.
    pub fn among_junk(text: &str, limits: &Limits) -> Result<(Root, usize), Failure> {
        let root_from = |start: usize| {
            Root::of(
                &text.as_bytes()[start..],
                ReadOptions::accepted(crate::Format::Xml, Some(encoding_rs::UTF_8)),
                limits,
            )
        };
        let Some((tag, start)) = find_root(text.as_bytes()) else { return Ok((root_from(0)?, 0)) };
        let by_name = |_| Root { local: String::from_utf8_lossy(tag.local_name()).into(), namespace: None };
        Ok((root_from(start).unwrap_or_else(by_name), start))
    }

    /// The format's own place for entries, in any namespace. In the feed's own namespace they may also
    /// stand up to two levels below the root's children, and have the other format's name.
    pub fn entries(&self) -> Result<SplitPath, Failure> {
        let (usual, own): (&[&str], _) = match &*self.local {
            "rss" => (&["channel", "item"], self.namespace.clone()),
            "feed" => (&["entry"], self.namespace.clone()),
            "RDF" => (&["item"], Some(RSS_1_0.into())),
            other => {
                let why = format!(
                    "its root is <{other:.60}>, which is neither RSS nor Atom; say where its entries are with split"
                );
                return Err(Failure::new("not-a-feed", why));
            }
        };
        let step = |namespace, local: Option<&str>| (false, NameTest { namespace, local: local.map(Into::into) });
        let mut paths = vec![usual.iter().map(|&name| step(None, Some(name))).collect::<Vec<_>>()];
        for name in ENTRIES {
            paths.extend(
                (0..=2).map(|between| {
                    [vec![step(own.clone(), None); between], vec![step(own.clone(), Some(name))]].concat()
                }),
            );
        }
        Ok(SplitPath::any_of(paths.into_iter().map(|below| [vec![step(None, None)], below].concat())))
    }
}

/// The root's tag, and the start of its DOCTYPE if it has one, else its own.
fn find_root(text: &[u8]) -> Option<(RoughTag<'_>, usize)> {
    let (mut doctype, mut is_in_junk, mut is_in_other_document, mut end) = (None, false, false, 0);
    for tag in Tags::new(text, 0) {
        is_in_junk |= !text[std::mem::replace(&mut end, tag.end)..tag.start].trim_ascii().is_empty();
        match tag.kind {
            TagKind::Declaration => (doctype, is_in_junk, is_in_other_document) = (None, false, false),
            TagKind::Doctype => doctype = Some(tag.start),
            _ if !tag.opens_element() || is_in_other_document => {}
            _ if ROOTS.iter().any(|root| root.as_bytes() == tag.local_name()) => {
                return Some((tag, doctype.filter(|_| !is_in_junk).unwrap_or(tag.start)));
            }
            _ if is_in_junk || is_page_element(tag.name) => is_in_junk = true,
            _ => is_in_other_document = true,
        }
    }
    None
}

/// The tags that look like entries, wherever they stand.
pub(super) fn likely_entries(text: &[u8]) -> usize {
    let is_entry = |tag: &RoughTag<'_>| ENTRIES.iter().any(|name| tag.name.eq_ignore_ascii_case(name.as_bytes()));
    Tags::new(text, 0).filter(|tag| tag.kind == TagKind::Start && is_entry(tag)).count()
}

/// Whether it begins as a web page does, and holds no feed.
pub(super) fn is_html(text: &[u8]) -> bool {
    let start = String::from_utf8_lossy(&text[..text.len().min(1024)]).to_ascii_lowercase();
    let first = |needles: &[&str]| needles.iter().filter_map(|needle| start.find(needle)).min();
    first(&["<!doctype html", "<html"]).is_some_and(|html| first(&["<![cdata["]).is_none_or(|cdata| html < cdata))
        && !Tags::new(text, 0).any(|tag| tag.opens_element() && matches!(tag.local_name(), b"channel" | b"feed"))
}
