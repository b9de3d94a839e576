//! What an expression gives. The first four kinds of [`Value`] are all that XPath 1.0 has.

use super::document::Node;
use crate::xpath::atomic::{Atomic, Text};
use crate::xpath::{Raised, Raising};
use hashbrown::HashTable;
use std::borrow::Cow;
use std::hash::{BuildHasher, Hasher};
use std::rc::Rc;

#[derive(Clone, Debug, Default)]
pub(crate) enum Value<'t> {
    /// In document order, without duplicates.
    Nodes(Rc<Vec<Node>>),
    Boolean(bool),
    Number(f64),
    String(Cow<'t, str>),
    #[default]
    Empty,
    Item(Item<'t>),
    /// Two or more.
    Items(Rc<Vec<Item<'t>>>),
}

#[derive(Clone, Debug)]
pub(crate) enum Item<'t> {
    Node(Node),
    Atomic(Atomic<'t>),
    Map(Rc<Nested<Map<'t>>>),
    Array(Rc<Nested<Vec<Value<'t>>>>),
}

/// A map or an array, with its extent.
#[derive(Debug)]
pub(crate) struct Nested<T> {
    pub content: T,
    pub extent: Extent,
}

/// What it takes to walk a value. A part that it holds twice counts twice.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Extent {
    pub bytes: usize,
    pub depth: usize,
}

impl Extent {
    pub fn and(self, other: Extent) -> Extent {
        Extent { bytes: self.bytes.saturating_add(other.bytes), depth: self.depth.max(other.depth) }
    }
}

/// The entries keep the order in which their keys came.
#[derive(Clone, Debug, Default)]
pub(crate) struct Map<'t> {
    entries: Vec<(Atomic<'t>, Value<'t>)>,
    places: HashTable<usize>,
    hasher: hashbrown::DefaultHashBuilder,
}

pub(super) fn hash_of(atomic: &Atomic<'_>, as_floats: bool, hasher: &impl BuildHasher) -> u64 {
    let mut hasher = hasher.build_hasher();
    atomic.hash_into(as_floats, &mut hasher);
    hasher.finish()
}

impl<'t> Map<'t> {
    pub fn entries(&self) -> &[(Atomic<'t>, Value<'t>)] {
        &self.entries
    }

    fn place(&self, key: &Atomic<'_>) -> Option<usize> {
        self.places.find(hash_of(key, false, &self.hasher), |&at| self.entries[at].0.is_same_key(key)).copied()
    }

    pub fn get(&self, key: &Atomic<'_>) -> Option<&Value<'t>> {
        self.place(key).map(|at| &self.entries[at].1)
    }

    /// Says whether the key is new.
    pub fn put(&mut self, key: Atomic<'t>, value: Value<'t>) -> bool {
        if let Some(at) = self.place(&key) {
            self.entries[at] = (key, value);
            return false;
        }
        let Map { entries, places, hasher } = self;
        places.insert_unique(hash_of(&key, false, hasher), entries.len(), |&at| hash_of(&entries[at].0, false, hasher));
        entries.push((key, value));
        true
    }
}

impl Item<'_> {
    pub fn extent(&self) -> Extent {
        let inside = match self {
            Item::Node(_) => Extent::default(),
            Item::Atomic(atomic) => Extent { bytes: atomic.extra_bytes(), depth: 0 },
            Item::Map(map) => map.extent,
            Item::Array(array) => array.extent,
        };
        inside.and(Extent { bytes: size_of::<Item<'_>>(), depth: 0 })
    }

    pub fn is_false(&self) -> bool {
        matches!(self, Item::Atomic(Atomic::Boolean(false)))
    }

    /// What a message calls it.
    pub fn described(&self) -> String {
        match self {
            Item::Node(_) => "a node".into(),
            Item::Atomic(atomic) => format!("an {}", atomic.kind()),
            Item::Map(_) => "a map".into(),
            Item::Array(_) => "an array".into(),
        }
    }
}

impl<'t> Value<'t> {
    pub fn text(text: impl Into<Text<'t>>) -> Value<'t> {
        Atomic::string(text).into()
    }

    pub fn count(count: usize) -> Value<'t> {
        Atomic::integer(count).into()
    }

    pub fn len(&self) -> usize {
        match self {
            Value::Nodes(nodes) => nodes.len(),
            Value::Empty => 0,
            Value::Items(items) => items.len(),
            _ => 1,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// `at` is less than its length.
    pub fn item(&self, at: usize) -> Item<'t> {
        match self {
            Value::Nodes(nodes) => Item::Node(nodes[at]),
            Value::Boolean(value) => Item::Atomic(Atomic::Boolean(*value)),
            Value::Number(number) => Item::Atomic(Atomic::Double(*number)),
            Value::String(Cow::Borrowed(text)) => Item::Atomic(Atomic::string(*text)),
            Value::String(Cow::Owned(text)) => Item::Atomic(Atomic::string(text.clone())),
            Value::Item(item) => item.clone(),
            Value::Items(items) => items[at].clone(),
            Value::Empty => unreachable!("it has no items"),
        }
    }

    pub fn first(&self) -> Option<Item<'t>> {
        (!self.is_empty()).then(|| self.item(0))
    }

    pub fn items(&self) -> impl DoubleEndedIterator<Item = Item<'t>> + ExactSizeIterator {
        (0..self.len()).map(|at| self.item(at))
    }

    /// Its atomic values, which are all its items once it has been atomized.
    pub fn atomics(&self) -> impl Iterator<Item = Atomic<'t>> {
        self.items().filter_map(|item| if let Item::Atomic(atomic) = item { Some(atomic) } else { None })
    }

    pub fn extent(&self) -> Extent {
        self.items().fold(Extent { bytes: size_of::<Value<'_>>(), depth: 0 }, |all, item| all.and(item.extent()))
    }

    /// As a subscription's result. What has no effective boolean value is true, unless it is nothing but falses.
    #[inline]
    pub fn is_true(&self) -> bool {
        self.effective_boolean().unwrap_or_else(|_| !self.items().all(|item| item.is_false()))
    }

    #[inline]
    pub fn effective_boolean(&self) -> Raising<bool> {
        Ok(match self {
            Value::Nodes(nodes) => !nodes.is_empty(),
            Value::Boolean(value) | Value::Item(Item::Atomic(Atomic::Boolean(value))) => *value,
            Value::Number(number) => *number != 0.0 && !number.is_nan(),
            Value::String(text) => !text.is_empty(),
            Value::Empty => false,
            _ => return self.effective_boolean_of_items(),
        })
    }

    fn effective_boolean_of_items(&self) -> Raising<bool> {
        match (self.item(0), self.len()) {
            (Item::Node(_), _) => Ok(true),
            (Item::Atomic(Atomic::String(_, text)), 1) => Ok(!text.is_empty()),
            (Item::Atomic(atomic), 1) if let Some(number) = atomic.to_double() => Ok(number != 0.0 && !number.is_nan()),
            (item, 1) => Err(Raised::new("FORG0006", format!("{} is neither true nor false", item.described()))),
            (_, count) => Err(Raised::new("FORG0006", format!("{count} values together are neither true nor false"))),
        }
    }
}

impl<'t> From<Item<'t>> for Value<'t> {
    fn from(item: Item<'t>) -> Value<'t> {
        Value::Item(item)
    }
}

impl<'t> From<Atomic<'t>> for Value<'t> {
    fn from(atomic: Atomic<'t>) -> Value<'t> {
        Value::Item(Item::Atomic(atomic))
    }
}

impl<'t, T: Into<Value<'t>>> From<Option<T>> for Value<'t> {
    fn from(value: Option<T>) -> Value<'t> {
        value.map_or(Value::Empty, Into::into)
    }
}

impl<'t> From<Vec<Item<'t>>> for Value<'t> {
    fn from(mut items: Vec<Item<'t>>) -> Value<'t> {
        if items.len() > 1 { Value::Items(Rc::new(items)) } else { items.pop().into() }
    }
}
