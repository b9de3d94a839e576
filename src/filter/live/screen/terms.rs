//! What a subscription needs: terms of up to three needs, one of which a document must hold whole.

use super::keys::{self, Key, LONGEST_PREFIX, LONGEST_VALUE, Wants};
use crate::filter::compile::Keywords;
use crate::plan::{
    Breadth, Check, Condition, Constants, Derived, Hop, HopKind, Instance, Property, Template, Test, written_path,
};
use crate::xpath::{Comparison, push_caseless};
use hashbrown::HashMap;

/// Likelier ones come later.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Class {
    /// A range with two ends.
    Band,
    Value,
    Keyword,
    /// An instance of a narrow template. Its key is its place in [`Terms::instances`].
    Instance,
    Prefix,
    /// A range with one end.
    Bound,
    Root,
    Name,
}

/// What has to be looked at for a need to be seen.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Holder {
    /// The nodes whose names have this slot.
    Slot(u8),
    /// The derived value with this key.
    Derived(Key),
}

#[derive(Clone, Copy)]
pub(super) struct Need {
    pub class: Class,
    /// For a range, the key of the name or derived value that it is about.
    pub key: Key,
    pub holder: Holder,
    pub wants: Wants,
    /// A range's ends, both included.
    pub ends: (f64, f64),
}

impl Need {
    pub fn is_range(&self) -> bool {
        matches!(self.class, Class::Band | Class::Bound)
    }
}

/// The least likely needs, first. With none, any document passes.
#[derive(Clone, Copy, Default)]
pub(super) struct Term([Option<Need>; 3]);

impl Term {
    pub fn needs(self) -> impl Iterator<Item = Need> {
        self.0.into_iter().flatten()
    }

    pub fn class(self) -> Option<Class> {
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

/// A name or a derived value.
#[derive(Clone, Copy)]
struct Tested {
    key: Key,
    holder: Holder,
    /// What any need of it wants.
    wants: Wants,
}

impl Tested {
    /// The name that the hop leads to, if it has one.
    fn after(hop: &Hop<'_>) -> Option<Tested> {
        let name = hop.local.filter(|_| hop.kind != HopKind::Text)?;
        let wants = if hop.kind == HopKind::Attribute { keys::ON_ATTRIBUTES } else { 0 };
        Some(Tested { key: keys::name(name), holder: Holder::Slot(keys::slot(name) as u8), wants })
    }

    fn term(self, class: Class, wants: Wants, key: Key) -> Term {
        Term([Some(Need { class, key, holder: self.holder, wants: self.wants | wants, ends: (0.0, 0.0) }), None, None])
    }

    fn range(self, class: Class, ends: (f64, f64)) -> Term {
        let wants = self.wants | keys::RANGES;
        Term([Some(Need { class, key: self.key, holder: self.holder, wants, ends }), None, None])
    }
}

/// The node that a condition is about.
#[derive(Clone, Copy)]
struct Subject<'a, 'e> {
    /// The hops that lead to it, and where they start. The document node has none.
    way: Option<(&'a [Hop<'e>], &'a Subject<'a, 'e>)>,
}

impl<'a, 'e> Subject<'a, 'e> {
    fn below(&'a self, hops: &'a [Hop<'e>]) -> Subject<'a, 'e> {
        Subject { way: Some((hops, self)) }
    }

    fn name(&self) -> Option<Tested> {
        self.way?.0.last().and_then(Tested::after)
    }

    fn path(&self) -> String {
        self.way.map(|(hops, start)| start.path() + &written_path("", hops)).unwrap_or_default()
    }

    /// The document node's own values come too late for a screen.
    fn derived(&self, derived: &Derived<'_>) -> Option<Tested> {
        let key = self.way.map(|_| keys::derived(&self.path(), &derived.text))?;
        Some(Tested { key, holder: Holder::Derived(key), wants: 0 })
    }
}

#[derive(Default)]
pub(super) struct Terms {
    pub all: Vec<Term>,
    /// The caseless keywords that any of them may need.
    pub keywords: Vec<String>,
    /// The templates that any of them may need, and for each instance its template's number and its constants.
    pub templates: HashMap<Shape, usize>,
    pub instances: Vec<(usize, Constants)>,
}

/// A template with the keys of the derived values that it reads.
#[derive(PartialEq, Eq, Hash)]
pub(super) struct Shape {
    pub template: Template,
    pub numbers: Vec<Key>,
    pub text: Option<Key>,
}

impl Terms {
    /// Appends terms, one of which a document holds if it satisfies `condition`.
    pub fn add(&mut self, condition: &Condition<'_>) {
        self.add_for(condition, &Subject { way: None });
    }

    fn add_for<'e>(&mut self, condition: &Condition<'e>, subject: &Subject<'_, 'e>) {
        let start = self.all.len();
        let common = match condition {
            Condition::Constant(false) => return,
            Condition::Any(parts) => return parts.iter().for_each(|part| self.add_for(part, subject)),
            Condition::Position(inner, ..) => return self.add_for(inner, subject),
            Condition::Has(Property::Value, test) => return self.add_test(test, subject.name()),
            Condition::Computed(derived, check) if !derived.is_hinted.get() => {
                return self.add_test(&Test::plain(*check), subject.derived(derived));
            }
            Condition::Instance(instance) => {
                let term = self.instance(instance, subject).unwrap_or_default();
                return self.all.push(term);
            }
            Condition::First(hops, test) => {
                self.add_test(test, subject.below(hops).name());
                path_term(hops, subject)
            }
            Condition::Reach(hops, inner) => {
                self.add_for(inner, &subject.below(hops));
                path_term(hops, subject)
            }
            // Multiplying choices out would be exponential, so only the best one is kept.
            Condition::All(parts) => {
                let mut common = band(parts, subject).unwrap_or_default();
                let weakness = |terms: &[Term]| terms.iter().map(|term| (term.class().is_none(), term.class())).max();
                self.all.push(Term::default());
                for part in parts {
                    let rival = self.all.len();
                    self.add_for(part, subject);
                    match self.all[rival..] {
                        [only] => common = common.and(only),
                        _ if weakness(&self.all[rival..]) < weakness(&self.all[start..rival]) => {
                            self.all.drain(start..rival);
                            continue;
                        }
                        _ => {}
                    }
                    self.all.truncate(rival);
                }
                common
            }
            _ => return self.all.push(Term::default()),
        };
        self.all[start..].iter_mut().for_each(|term| *term = term.and(common));
    }

    fn add_test(&mut self, test: &Test<'_>, tested: Option<Tested>) {
        let (Some(tested), []) = (tested, &test.view[..]) else { return self.all.push(Term::default()) };
        let term = match test.check {
            Check::Equals(text) if text.len() <= LONGEST_VALUE => {
                tested.term(Class::Value, keys::STRING, keys::string(tested.key, text))
            }
            Check::Number(Comparison::Equal, number) => {
                tested.term(Class::Value, keys::NUMBER, keys::number(tested.key, number))
            }
            Check::Equals(text) | Check::StartsWith(text) if !text.is_empty() => {
                let bytes = &text.as_bytes()[..text.len().min(LONGEST_PREFIX)];
                tested.term(Class::Prefix, 1 << (bytes.len() - 1), keys::prefix(tested.key, bytes))
            }
            Check::Contains(text) | Check::EndsWith(text) if !text.contains('\0') => {
                let mut caseless = String::new();
                push_caseless(text, &mut caseless);
                // Only a pattern's literals have marks for the ends of the text.
                self.keyword(tested, caseless[1..caseless.len() - 1].to_owned())
            }
            Check::Matches(pattern) => {
                let mut choices = pattern.needs().into_iter();
                let Some(best) = choices.next() else { return self.all.push(Term::default()) };
                let singles = choices.filter(|choice| choice.len() == 1).flatten();
                let common = singles.fold(Term::default(), |term, keyword| term.and(self.keyword(tested, keyword)));
                for keyword in best {
                    let term = self.keyword(tested, keyword).and(common);
                    self.all.push(term);
                }
                return;
            }
            Check::Among(list) => {
                return Check::members(list).for_each(|member| self.add_test(&Test::plain(member), Some(tested)));
            }
            check => ends(check).map_or(Term::default(), |ends| tested.range(Class::Bound, ends)),
        };
        self.all.push(term);
    }

    fn instance<'e>(&mut self, instance: &Instance<'e>, subject: &Subject<'_, 'e>) -> Option<Term> {
        (instance.breadth != Breadth::Wide).then_some(())?;
        let mut numbers: Vec<_> = instance.inputs().map(|it| Some(subject.derived(it)?.key)).collect::<Option<_>>()?;
        let (text, fresh) = (numbers.pop_if(|_| instance.text.is_some()), self.templates.len());
        let number =
            *self.templates.entry(Shape { template: instance.template.clone(), numbers, text }).or_insert(fresh);
        self.instances.push((number, instance.constants.clone()));
        let key = self.instances.len() as Key - 1;
        Some(Tested { key, holder: Holder::Derived(key), wants: 0 }.term(Class::Instance, 0, key))
    }

    fn keyword(&mut self, tested: Tested, mut caseless: String) -> Term {
        // A text that holds the keyword holds its start.
        caseless.truncate(caseless.floor_char_boundary(Keywords::LONGEST_QUICK));
        let key = keys::keyword(&caseless);
        self.keywords.push(caseless);
        tested.term(Class::Keyword, keys::KEYWORDS, key)
    }
}

fn ends(check: Check<'_>) -> Option<(f64, f64)> {
    match check {
        Check::Number(comparison, _) if comparison.is_equality() => None,
        Check::Number(comparison, bound) if comparison.is_less() => Some((f64::NEG_INFINITY, bound)),
        Check::Number(_, bound) => Some((bound, f64::INFINITY)),
        _ => None,
    }
}

/// A lower and an upper bound among the first conjuncts, on numbers that are sure to have one parent.
fn band<'e>(conjuncts: &[Condition<'e>], subject: &Subject<'_, 'e>) -> Option<Term> {
    let bound = |conjunct: &Condition<'e>| {
        let (hops, test) = match conjunct {
            Condition::Computed(derived, check) if !derived.is_hinted.get() => {
                return Some((true, ends(*check)?, subject.derived(derived)?));
            }
            Condition::Has(Property::Value, test) => (None, test),
            Condition::First(hops, test) => (Some(hops), test),
            Condition::Reach(hops, inner) => match &**inner {
                Condition::Has(Property::Value, test) => (Some(hops), test),
                _ => return None,
            },
            _ => return None,
        };
        let ends = ends(test.check).filter(|_| test.view.is_empty())?;
        match hops.map(|hops| &hops[..]) {
            None => Some((true, ends, subject.name()?)),
            Some([hop]) if !hop.descends => Some((false, ends, Tested::after(hop)?)),
            Some(_) => None,
        }
    };
    let bounds: Vec<_> = conjuncts.iter().take(16).filter_map(bound).collect();
    bounds.iter().find_map(|&(is_own, (low, _), tested)| {
        let is_upper = |other: &&(bool, (f64, f64), Tested)| {
            (other.0, other.2.key) == (is_own, tested.key) && other.1.1.is_finite()
        };
        let &(_, (_, high), _) = bounds.iter().find(is_upper)?;
        (low.is_finite() && low <= high).then(|| tested.range(Class::Band, (low, high)))
    })
}

fn path_term(hops: &[Hop<'_>], start: &Subject<'_, '_>) -> Term {
    let is_root = |hop: &&Hop<'_>| start.way.is_none() && !hop.descends && hop.kind == HopKind::Element;
    let root = hops.first().filter(is_root).and_then(Tested::after);
    let root = root.map(|root| root.term(Class::Root, 0, keys::root(root.key)));
    let names = hops.iter().rev().filter_map(Tested::after).take(2);
    names.map(|name| name.term(Class::Name, keys::NAME, name.key)).fold(root.unwrap_or_default(), Term::and)
}
