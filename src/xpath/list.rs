//! A list of constants that a value is looked up in.

use super::atomic::{Atomic, AtomicType};
use std::sync::Arc;

/// One or more strings, or one or more numbers that a double holds faithfully.
#[derive(Debug, PartialEq)]
pub(crate) struct List {
    /// In the order in which they were written.
    items: Box<[Atomic<'static>]>,
    /// The places of the distinct items, in the order of their values.
    sorted: Box<[u32]>,
}

pub(super) fn text_of<'a>(item: &'a Atomic<'_>) -> Option<&'a str> {
    if let Atomic::String(AtomicType::String, text) = item { Some(text) } else { None }
}

impl List {
    /// Up to this many constants are compared one by one, and make no list.
    pub const FEW: usize = 8;

    /// `None` if the items are of other types, or of both.
    pub fn of(items: Vec<Atomic<'static>>) -> Option<Arc<List>> {
        let mut sorted: Vec<u32> = (0..u32::try_from(items.len()).ok().filter(|&count| count > 0)?).collect();
        if items.iter().all(|item| text_of(item).is_some()) {
            sorted.sort_unstable_by_key(|&at| text_of(&items[at as usize]));
            sorted.dedup_by_key(|at| text_of(&items[*at as usize]));
        } else {
            let numbers: Vec<f64> = items.iter().map(Atomic::as_faithful_double).collect::<Option<_>>()?;
            sorted.sort_unstable_by(|&a, &b| numbers[a as usize].total_cmp(&numbers[b as usize]));
            sorted.dedup_by_key(|at| numbers[*at as usize]);
        }
        Some(Arc::new(List { items: items.into(), sorted: sorted.into() }))
    }

    pub fn items(&self) -> &[Atomic<'static>] {
        &self.items
    }

    pub fn is_of_strings(&self) -> bool {
        text_of(&self.items[0]).is_some()
    }

    fn distinct(&self) -> impl Iterator<Item = &Atomic<'static>> {
        self.sorted.iter().map(|&at| &self.items[at as usize])
    }

    /// The distinct strings, if it has strings.
    pub fn texts(&self) -> impl Iterator<Item = &str> {
        self.distinct().map_while(text_of)
    }

    /// The distinct numbers, if it has numbers.
    pub fn numbers(&self) -> impl Iterator<Item = f64> {
        self.distinct().map_while(Atomic::to_double)
    }

    pub fn has_text(&self, text: &str) -> bool {
        self.sorted.binary_search_by_key(&Some(text), |&at| text_of(&self.items[at as usize])).is_ok()
    }

    pub fn has_number(&self, number: f64) -> bool {
        let at = |place: &u32| self.items[*place as usize].to_double();
        self.sorted.get(self.sorted.partition_point(|place| at(place) < Some(number))).and_then(at) == Some(number)
    }

    /// Whether a node with this value equals an item, in XPath 1.0.
    pub fn has_value(&self, value: &str) -> bool {
        if self.is_of_strings() { self.has_text(value) } else { self.has_number(super::parse_number(value)) }
    }

    /// About what it takes as the text of an XPath.
    pub fn bytes(&self) -> usize {
        self.items.iter().map(|item| item.extra_bytes() + 4).sum()
    }
}
