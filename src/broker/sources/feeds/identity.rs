//! Telling a feed's entries apart.
//!
//! An entry's *names* are its guid, id, `rdf:about` and link, or in JSON its id, guid, url and link. Its identity is the first of them that
//! no other entry shares, or else its content.

use super::{Failure, Feed, any_namespace};
use crate::Limits;
use crate::broker::support::stable_hash;
use crate::input::{Message, Reader};
use crate::tree::{Evaluator, Tree};
use crate::xpath::strings::trim;
use crate::xpath::{self, Expr};
use hashbrown::{HashMap, HashSet};
use std::sync::LazyLock;

static NAMES: LazyLock<[Expr; 5]> = LazyLock::new(|| {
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

static NAMES_IN_JSON: LazyLock<[Expr; 4]> = LazyLock::new(|| {
    ["id", "guid", "url", "link"]
        .map(|path| xpath::parse(path, &any_namespace(), &Limits::default()).expect("it is a name"))
});

/// The hashes of an entry's names, best first, and of its text.
pub(super) struct Fingerprint {
    pub names: Vec<u64>,
    pub content: u64,
}

impl Fingerprint {
    pub fn identity(&self, shared: &HashSet<u64>) -> u64 {
        self.names.iter().copied().find(|name| !shared.contains(name)).unwrap_or(self.content)
    }
}

/// Adds to `shared` until different entries have different identities. An entry that is listed twice shares nothing.
pub(super) fn find_shared<'a>(entries: impl Iterator<Item = &'a Fingerprint> + Clone, shared: &mut HashSet<u64>) {
    // Links can be chained so that each round finds one more, and then contents have to do.
    const ROUNDS: usize = 8;
    for _ in 0..ROUNDS {
        let mut contents = HashMap::new();
        let clashes = |entry: &Fingerprint| {
            let identity = entry.identity(shared);
            (*contents.entry(identity).or_insert(entry.content) != entry.content).then_some(identity)
        };
        let found: Vec<_> = entries.clone().filter_map(clashes).collect();
        if found.is_empty() {
            return;
        }
        shared.extend(found);
    }
    shared.extend(entries.flat_map(|entry| &entry.names));
}

pub(super) struct Fingerprinter<'a> {
    own_id: Option<&'a Expr>,
    limits: &'a Limits,
    reader: Reader,
    tree: Tree,
}

impl<'a> Fingerprinter<'a> {
    pub fn new(feed: &'a Feed, limits: &'a Limits) -> Fingerprinter<'a> {
        Fingerprinter {
            own_id: feed.id.as_ref(),
            limits,
            reader: Reader::new(limits),
            tree: Tree::new(limits.max_tree_memory),
        }
    }

    pub fn of(&mut self, entry: &Message) -> Result<Fingerprint, Failure> {
        self.reader.read_document(entry.document(false), &mut self.tree)?;
        let usual = if self.tree.is_json() { &NAMES_IN_JSON[..] } else { &NAMES[..] };
        let mut names = Vec::new();
        for expr in self.own_id.map_or(usual, std::slice::from_ref) {
            let text = Evaluator::new(&self.tree, self.limits)
                .string_at_root_element(expr)
                .map_err(|why| Failure::new("limit", why.to_string()))?;
            names.extend(Some(trim(&text)).filter(|name| !name.is_empty()).map(|name| stable_hash(name.as_bytes())));
        }
        Ok(Fingerprint { names, content: stable_hash(&entry.bytes) })
    }
}
