//! From a fetched feed to its entries and their identities.

use super::{Failure, Feed, any_namespace};
use crate::broker::delivery::Document;
use crate::broker::settings::Config;
use crate::broker::stable_hash;
use crate::limits::exceeded;
use crate::tree::{Evaluator, Tree};
use crate::xml::{Handler, Parser, Refusal, StartTag};
use crate::xpath::{self, Expr, strings::trim};
use crate::{Input, Limits, SplitPath};
use std::sync::LazyLock;

pub(super) struct FeedEntry {
    pub text: String,
    pub identity: u64,
    pub content: u64,
}

/// The index in [`IDENTITIES`] from which on the paths give links.
const FIRST_LINK: usize = 3;

/// The paths to an entry's identity, tried in turn. An entry with none of them is known by its content.
static IDENTITIES: LazyLock<[Expr; 5]> = LazyLock::new(|| {
    let own = "[namespace-uri() = namespace-uri(..)]";
    [
        format!("guid{own}"),
        format!("id{own}"),
        "@*:about".into(),
        format!("link{own}[not(@rel) or @rel = 'alternate']/@href"),
        format!("link{own}"),
    ]
    .map(|path| xpath::parse(&path, &any_namespace(), &Limits::default()).expect("these paths are valid"))
});

/// Stops the parser at the root's start tag.
struct Root(Option<String>);

impl Handler for Root {
    fn start(&mut self, tag: &StartTag<'_>) -> Result<(), Refusal> {
        self.0 = Some(tag.name().local.into());
        Err(Refusal::fixed(String::new()))
    }
}

fn usual_split(document: &Document, parser: &mut Parser) -> Result<SplitPath, Failure> {
    let mut root = Root(None);
    let read = parser.read(&document.bytes, &mut root);
    let path = match (root.0.as_deref(), read) {
        (Some("rss"), _) => "/rss/channel/item",
        (Some("RDF"), _) => "/RDF/item",
        (Some("feed"), _) => "/feed/entry",
        (None, Err(error)) => return Err(error.into()),
        (other, _) => {
            let why = format!(
                "its root is <{:.60}>, which is neither RSS nor Atom; say where its entries are with split",
                other.unwrap_or_default()
            );
            return Err(Failure::new("not-a-feed", why));
        }
    };
    Ok(SplitPath::parse(path, &any_namespace()).expect("these paths are valid"))
}

fn is_html(bytes: &[u8]) -> bool {
    let start = String::from_utf8_lossy(&bytes[..bytes.len().min(1024)]).to_ascii_lowercase();
    let first = |needles: &[&str]| needles.iter().filter_map(|needle| start.find(needle)).min();
    first(&["<!doctype html", "<html"])
        .is_some_and(|html| first(&["<rss", "<feed", "<rdf:", "<![cdata["]).is_none_or(|feed| html < feed))
}

/// The entries, oldest first as far as that can be told, and the fault that ended them early.
pub(super) fn read(
    feed: &Feed,
    document: &Document,
    config: &Config,
) -> Result<(Vec<FeedEntry>, Option<Failure>), Failure> {
    let is_html = is_html(&document.bytes);
    let html = || Failure::new("html", "it answered with an HTML page, not a feed");
    let mut parser = Parser::new(&config.limits, feed.lenient);
    parser.charset = document.charset;
    let path = match &feed.split {
        Some(path) => path.clone(),
        None if is_html => return Err(html()),
        None => usual_split(document, &mut parser)?,
    };
    let mut input = Input::from_bytes(&document.bytes).split(path);
    let mut tree = Tree::new(config.limits.max_tree_memory);
    let mut entries = Vec::new();
    let mut bytes = 0;
    let mut fault = None;
    let mut by_link = Vec::new();
    while let Some(read) = input.next(&mut parser, true, &mut tree) {
        if let Err(error) = read {
            fault = Some(error.into());
            break;
        }
        let text = String::from_utf8_lossy(input.document().unwrap_or_default()).into_owned();
        let content = stable_hash(text.as_bytes());
        let (identity, rank) = identity(feed, &tree, &config.limits)?.unwrap_or((content, 0));
        by_link.extend((rank >= FIRST_LINK).then_some((identity, entries.len())));
        bytes += text.len();
        entries.push(FeedEntry { text, identity, content });
        if entries.len() > super::seen::MOST {
            return Err(Failure::new(
                "limit",
                format!("it has more than the fixed limit of {} entries", super::seen::MOST),
            ));
        }
        if bytes > config.settings.max_queue_size {
            return Err(Failure::new(
                "limit",
                exceeded("the size of its entries", config.settings.max_queue_size, "max-queue-size"),
            ));
        }
    }
    // A link that several entries share tells none of them apart.
    by_link.sort_unstable();
    for &(_, at) in by_link.chunk_by(|a, b| a.0 == b.0).filter(|sharing| sharing.len() > 1).flatten() {
        entries[at].identity = entries[at].content;
    }
    // RSS and Atom list the newest first.
    if feed.split.is_none() {
        entries.reverse();
    }
    if is_html && (entries.is_empty() || fault.is_some()) { Err(html()) } else { Ok((entries, fault)) }
}

/// The hash of an entry's identity, and the index in [`IDENTITIES`] of the path that gave it.
fn identity(feed: &Feed, tree: &Tree, limits: &Limits) -> Result<Option<(u64, usize)>, Failure> {
    for (rank, expr) in feed.id.as_ref().map_or(&IDENTITIES[..], std::slice::from_ref).iter().enumerate() {
        let text = Evaluator::new(tree, limits)
            .string_at_root_element(expr)
            .map_err(|why| Failure::new("limit", why.to_string()))?;
        if !trim(&text).is_empty() {
            return Ok(Some((stable_hash(trim(&text).as_bytes()), rank)));
        }
    }
    Ok(None)
}
