//! What a layer's subscriptions need: terms of up to three keys, one of which a document must hold whole.

use super::keys::{self, Key, LONGEST_PREFIX, LONGEST_VALUE, NAME_SLOTS, Wants};
use crate::plan::{Check, Condition, Hop, HopKind, Property, Test};
use crate::xpath::Comparison;
use hashbrown::{HashMap, HashTable};

/// A layer with more terms than this is admitted too often to be worth a screen.
const MOST_TERMS: usize = 1 << 18;
/// A key that leads more terms than this admits alone, so that asking stays cheap.
const LONGEST_LIST: usize = 32;

/// Likelier ones come later.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Class {
    Value,
    Prefix,
    Root,
    Name,
}

#[derive(Clone, Copy)]
struct Need {
    class: Class,
    key: Key,
    slot: u8,
    wants: Wants,
}

/// The least likely needs, first. With none, any document passes.
#[derive(Clone, Copy, Default)]
struct Term([Option<Need>; 3]);

impl Term {
    fn of(class: Class, name: &str, wants: Wants, key: Key) -> Term {
        Term([Some(Need { class, key, slot: keys::slot(name) as u8, wants }), None, None])
    }

    fn needs(self) -> impl Iterator<Item = Need> {
        self.0.into_iter().flatten()
    }

    fn class(self) -> Option<Class> {
        self.0[0].map(|need| need.class)
    }

    fn and(mut self, other: Term) -> Term {
        for need in other.needs() {
            if let Some(at) = self.0.iter().position(|own| own.is_none_or(|own| own.class > need.class)) {
                self.0[at..].rotate_right(1);
                self.0[at] = Some(need);
            }
        }
        self
    }
}

/// What is known of the node that a condition is about.
#[derive(Clone, Copy)]
enum Subject<'e> {
    Document,
    Named(&'e str),
    Other,
}

/// Appends terms, one of which a document holds if some node of it satisfies `condition`.
fn add_terms(condition: &Condition<'_>, subject: Subject<'_>, out: &mut Vec<Term>) {
    let start = out.len();
    let common = match condition {
        Condition::Constant(false) => return,
        Condition::Any(parts) => return parts.iter().for_each(|part| add_terms(part, subject, out)),
        Condition::Position(inner, ..) => return add_terms(inner, subject, out),
        Condition::Has(Property::Value, test) => return out.push(value_term(test, subject)),
        Condition::First(hops, test) => {
            return out.push(value_term(test, end_of(hops, subject)).and(path_term(hops, subject)));
        }
        Condition::Reach(hops, inner) => {
            add_terms(inner, end_of(hops, subject), out);
            path_term(hops, subject)
        }
        // Multiplying choices out would be exponential, so only the best one is kept.
        Condition::All(parts) => {
            let mut common = Term::default();
            let weakness = |terms: &[Term]| terms.iter().map(|term| (term.class().is_none(), term.class())).max();
            out.push(common);
            for part in parts {
                let rival = out.len();
                add_terms(part, subject, out);
                match out[rival..] {
                    [only] => common = common.and(only),
                    _ if weakness(&out[rival..]) < weakness(&out[start..rival]) => {
                        out.drain(start..rival);
                        continue;
                    }
                    _ => {}
                }
                out.truncate(rival);
            }
            common
        }
        _ => return out.push(Term::default()),
    };
    out[start..].iter_mut().for_each(|term| *term = term.and(common));
}

fn end_of<'e>(hops: &[Hop<'e>], start: Subject<'e>) -> Subject<'e> {
    hops.last().map_or(start, |hop| name_of(hop).map_or(Subject::Other, Subject::Named))
}

fn name_of<'e>(hop: &Hop<'e>) -> Option<&'e str> {
    hop.local.filter(|_| hop.kind != HopKind::Text)
}

fn path_term(hops: &[Hop<'_>], start: Subject<'_>) -> Term {
    let is_root = |hop: &&Hop<'_>| matches!(start, Subject::Document) && !hop.descends && hop.kind == HopKind::Element;
    let root = hops.first().filter(is_root).and_then(name_of);
    let root = root.map(|name| Term::of(Class::Root, name, 0, keys::root(keys::name(name))));
    let names = hops.iter().rev().filter_map(name_of).take(2);
    names
        .map(|name| Term::of(Class::Name, name, keys::NAME, keys::name(name)))
        .fold(root.unwrap_or_default(), Term::and)
}

fn value_term(test: &Test<'_>, subject: Subject<'_>) -> Term {
    let (Subject::Named(name), []) = (subject, &test.view[..]) else { return Term::default() };
    match test.check {
        Check::Equals(text) if text.len() <= LONGEST_VALUE => {
            Term::of(Class::Value, name, keys::STRING, keys::string(keys::name(name), text))
        }
        Check::Number(Comparison::Equal, number) => {
            Term::of(Class::Value, name, keys::NUMBER, keys::number(keys::name(name), number))
        }
        Check::Equals(text) | Check::StartsWith(text) if !text.is_empty() => {
            let bytes = &text.as_bytes()[..text.len().min(LONGEST_PREFIX)];
            Term::of(Class::Prefix, name, 1 << (bytes.len() - 1), keys::prefix(keys::name(name), bytes))
        }
        _ => Term::default(),
    }
}

#[derive(Default)]
pub(crate) struct ScreenBuilder {
    terms: Vec<Term>,
}

impl ScreenBuilder {
    /// Takes in a subscription's condition. `None` if the layer can no longer have a screen.
    pub fn with(mut self, condition: &Condition<'_>) -> Option<ScreenBuilder> {
        let start = self.terms.len();
        add_terms(condition, Subject::Document, &mut self.terms);
        let is_useful = self.terms.len() <= MOST_TERMS && self.terms[start..].iter().all(|term| term.class().is_some());
        is_useful.then_some(self)
    }

    pub fn finish(self) -> Screen {
        let mut uses = HashMap::<Key, u32>::with_capacity(self.terms.len());
        let leaders = |term: Term| term.needs().filter(move |need| Some(need.class) == term.class());
        self.terms.iter().flat_map(|&term| leaders(term)).for_each(|need| *uses.entry(need.key).or_default() += 1);
        let mut wants = Box::new([0; NAME_SLOTS]);
        let mut entry = |term: Term| {
            let leader = leaders(term).min_by_key(|need| uses[&need.key])?;
            let mut others = [keys::bit(leader.key); 2];
            // Beside a value, noting a name costs more than it tells.
            let needs = term.needs().filter(|need| need.class != Class::Name || leader.class >= Class::Root);
            needs.for_each(|need| {
                wants[usize::from(need.slot)] |= need.wants;
                if need.key != leader.key {
                    others = [keys::bit(need.key), others[0]];
                }
            });
            Some((leader.key, others))
        };
        let mut entries: Vec<_> = self.terms.iter().filter_map(|&term| entry(term)).collect();
        entries.sort_unstable();
        entries.dedup();
        let mut screen = Screen { wants, leaders: HashTable::with_capacity(entries.len()), others: Vec::new() };
        for list in entries.chunk_by(|a, b| a.0 == b.0) {
            let (key, start) = (list[0].0, screen.others.len() as u32);
            match list.len() > LONGEST_LIST {
                true => screen.others.push([keys::bit(key); 2]),
                false => screen.others.extend(list.iter().map(|entry| entry.1)),
            }
            screen.leaders.insert_unique(key, (key, start, screen.others.len() as u32), |leader| leader.0);
        }
        screen
    }
}

pub(crate) struct Screen {
    /// By name slot.
    pub(super) wants: Box<[Wants; NAME_SLOTS]>,
    /// Each term's least popular key, and where in `others` its terms are.
    leaders: HashTable<(Key, u32, u32)>,
    /// The bits of each term's other keys.
    others: Vec<[u16; 2]>,
}

impl Screen {
    /// What else each term that `key` leads needs.
    #[inline]
    pub(super) fn terms_led_by(&self, key: Key) -> &[[u16; 2]] {
        let leader = self.leaders.find(key, |leader| leader.0 == key);
        leader.map_or(&[], |leader| &self.others[leader.1 as usize..leader.2 as usize])
    }
}
