//! Twig conditions: what may be asked of a node and of what is below it.

use super::derived::{Derived, Stage};
use super::jumps::Jump;
use super::template::Instance;
use crate::words::{Reading, Term};
use crate::xpath::form::Planned;
use crate::xpath::strings::Transform;
use crate::xpath::{Comparison, List, Pattern, parse_number};
use std::borrow::Cow;
use std::rc::Rc;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Condition<'e> {
    Constant(bool),
    All(Vec<Condition<'e>>),
    Any(Vec<Condition<'e>>),
    Not(Box<Condition<'e>>),
    /// Some node at the end of these hops, of which there is at least one, satisfies the condition.
    Reach(Vec<Hop<'e>>, Box<Condition<'e>>),
    /// The same for the hops taken one or more times. They lead to elements.
    Repeat(Vec<Hop<'e>>, Box<Condition<'e>>),
    /// The same for nodes that only the tree can find.
    Jump(Jump, Box<Condition<'e>>),
    /// The value that is derived at this node passes. A boolean counts as 1 or 0.
    Computed(Rc<Derived<'e>>, Check<'e>),
    /// A hint: this instance of a template may hold at the node.
    Instance(Rc<Instance<'e>>),
    /// There is a node at the end of these hops, and the first one's value passes.
    First(Vec<Hop<'e>>, Test<'e>),
    Has(Property, Test<'e>),
    /// The node satisfies the inner condition, and its position among its like that do passes.
    /// With an inner condition, it stands only as a conjunct directly under its hop.
    Position(Box<Condition<'e>>, Comparison, f64),
    /// The rest exist only while a plan is made: the hop above resolves them.
    IsElement,
    Above(Relative, Box<Condition<'e>>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Relative {
    Parent,
    Ancestor,
    Document,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Property {
    Value,
    LocalName,
    Namespace,
    QualifiedName,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum HopKind {
    Element,
    Attribute,
    Text,
}

/// One step down. `None` admits any name.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Hop<'e> {
    /// Whether `//` stands before it.
    pub descends: bool,
    pub kind: HopKind,
    pub namespace: Option<&'e str>,
    pub local: Option<&'e str>,
}

impl Hop<'_> {
    pub const ANY_CHILD: Hop<'static> = Hop { descends: false, kind: HopKind::Element, namespace: None, local: None };
    pub const ANY_DESCENDANT: Hop<'static> = Hop { descends: true, ..Hop::ANY_CHILD };
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Test<'e> {
    /// Applied in order before the check.
    pub view: Vec<Transform>,
    pub check: Check<'e>,
}

/// No literal to search for is empty, and no number is NaN but that of [`Check::IS_NO_NUMBER`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Check<'e> {
    Equals(&'e str),
    Differs(&'e str),
    Number(Comparison, f64),
    Contains(&'e str),
    StartsWith(&'e str),
    EndsWith(&'e str),
    Matches(&'e Pattern),
    /// The text has the term. A node's text is read with its tags, so the test has no view.
    Words(Term<'e>),
    /// It equals one of the list's strings or numbers.
    Among(&'e List),
}

impl Check<'_> {
    /// What a boolean passes if it is true.
    pub const IS_TRUE: Check<'static> = Check::Number(Comparison::Equal, 1.0);

    /// It is indexed like any other number, since a value that is none is read as this very NaN.
    pub const IS_NO_NUMBER: Check<'static> = Check::Number(Comparison::Equal, f64::NAN);

    /// Whether it tests for a hazard, and so hardly ever passes.
    pub fn is_for_hazard(self) -> bool {
        match self {
            Check::Number(Comparison::Equal, number) => number.is_nan() || number == Planned::UNDECIDED,
            _ => self == Check::Equals(Planned::UNDECIDED_TEXT),
        }
    }

    pub fn passes(self, value: &str) -> bool {
        match self {
            Check::Number(_, bound) if bound.is_nan() => parse_number(value).is_nan(),
            Check::Equals(text) => value == text,
            Check::Differs(text) => value != text,
            Check::Number(comparison, bound) => comparison.holds(parse_number(value), bound),
            Check::Contains(text) => value.contains(text),
            Check::StartsWith(text) => value.starts_with(text),
            Check::EndsWith(text) => value.ends_with(text),
            Check::Matches(pattern) => pattern.is_match(value),
            Check::Words(term) => Reading::of(value).has(term),
            Check::Among(list) => list.has_value(value),
        }
    }
}

impl<'e> Check<'e> {
    /// The equalities of which [`Check::Among`] asks for one.
    pub fn members(list: &'e List) -> impl Iterator<Item = Check<'e>> {
        list.texts().map(Check::Equals).chain(list.numbers().map(|number| Check::Number(Comparison::Equal, number)))
    }
}

impl<'e> Test<'e> {
    pub fn plain(check: Check<'e>) -> Test<'e> {
        Test { view: Vec::new(), check }
    }

    /// The test on one value, without any index.
    pub fn passes(&self, value: &str) -> bool {
        let value = self.view.iter().fold(Cow::Borrowed(value), |value, transform| transform.applied(&value).into());
        self.check.passes(&value)
    }

    pub fn passes_empty(&self) -> bool {
        self.passes("")
    }
}

impl<'e> Condition<'e> {
    pub const ALWAYS: Condition<'static> = Condition::Constant(true);
    pub const NEVER: Condition<'static> = Condition::Constant(false);

    pub fn all(parts: impl IntoIterator<Item = Condition<'e>>) -> Condition<'e> {
        Condition::junction(true, parts)
    }

    pub fn any(parts: impl IntoIterator<Item = Condition<'e>>) -> Condition<'e> {
        Condition::junction(false, parts)
    }

    /// A flat `and` (whose neutral value is true) or `or`, without constants.
    fn junction(neutral: bool, parts: impl IntoIterator<Item = Condition<'e>>) -> Condition<'e> {
        // Most have one part, which then needs no list.
        let (mut first, mut more, mut is_decided) = (None, Vec::new(), false);
        let mut keep = |part| match first.take() {
            None if more.is_empty() => first = Some(part),
            earlier => more.extend(earlier.into_iter().chain([part])),
        };
        for part in parts {
            match part {
                Condition::Constant(value) => is_decided |= value != neutral,
                Condition::All(inner) if neutral => inner.into_iter().for_each(&mut keep),
                Condition::Any(inner) if !neutral => inner.into_iter().for_each(&mut keep),
                other => keep(other),
            }
        }
        match first {
            _ if is_decided => Condition::Constant(!neutral),
            Some(only) => only,
            None if more.is_empty() => Condition::Constant(neutral),
            None if neutral => Condition::All(more),
            None => Condition::Any(more),
        }
    }

    pub fn negated(self) -> Condition<'e> {
        match self {
            Condition::Constant(value) => Condition::Constant(!value),
            Condition::Not(inner) => *inner,
            other => Condition::Not(Box::new(other)),
        }
    }

    pub fn above(relative: Relative, inner: Condition<'e>) -> Condition<'e> {
        match (relative, inner) {
            (_, never @ Condition::Constant(false)) => never,
            (Relative::Document, always @ Condition::Constant(true)) => always,
            (_, inner) => Condition::Above(relative, Box::new(inner)),
        }
    }

    pub fn conjuncts(self) -> Vec<Condition<'e>> {
        match self {
            Condition::All(parts) => parts,
            other => vec![other],
        }
    }

    /// Rebuilds the boolean structure with each leaf replaced. `leaf` is told whether an even
    /// number of `not`s stands above it.
    pub fn map_leaves(
        self,
        is_positive: bool,
        leaf: &mut impl FnMut(Condition<'e>, bool) -> Condition<'e>,
    ) -> Condition<'e> {
        match self {
            Condition::All(parts) => Condition::all(parts.into_iter().map(|part| part.map_leaves(is_positive, leaf))),
            Condition::Any(parts) => Condition::any(parts.into_iter().map(|part| part.map_leaves(is_positive, leaf))),
            Condition::Not(inner) => inner.map_leaves(!is_positive, leaf).negated(),
            other => leaf(other, is_positive),
        }
    }

    /// Whether `holds` is true of a leaf that is about this very node.
    pub fn has_leaf(&self, holds: &impl Fn(&Condition<'e>) -> bool) -> bool {
        match self {
            Condition::All(parts) | Condition::Any(parts) => parts.iter().any(|part| part.has_leaf(holds)),
            Condition::Not(inner) => inner.has_leaf(holds),
            Condition::Position(inner, ..) => holds(self) || inner.has_leaf(holds),
            leaf => holds(leaf),
        }
    }

    fn parts(&self) -> &[Condition<'e>] {
        match self {
            Condition::All(parts) | Condition::Any(parts) => parts,
            Condition::Not(inner)
            | Condition::Reach(_, inner)
            | Condition::Repeat(_, inner)
            | Condition::Jump(_, inner)
            | Condition::Position(inner, ..)
            | Condition::Above(_, inner) => std::slice::from_ref(inner),
            _ => &[],
        }
    }

    /// The stages of a derived value's inputs.
    fn stages(&self) -> impl Iterator<Item = &Stage<'e>> {
        let inputs = if let Condition::Computed(derived, _) = self { derived.inputs.as_deref() } else { None };
        inputs.into_iter().flatten().flat_map(|input| &input.stages)
    }

    /// All conditions directly inside it.
    pub fn inner(&self) -> impl Iterator<Item = &Condition<'e>> {
        self.parts().iter().chain(self.stages().map(|stage| &stage.filter))
    }

    pub fn size(&self) -> usize {
        let hops = if let Condition::Reach(hops, _) | Condition::Repeat(hops, _) = self { hops.len() } else { 0 };
        1 + hops + self.inner().map(Condition::size).sum::<usize>()
    }

    pub fn depth(&self) -> usize {
        1 + self.inner().map(Condition::depth).max().unwrap_or(0)
    }

    /// Whether it has a leaf that only the hop above it can resolve, or resolves best.
    pub fn is_open(&self) -> bool {
        self.has_leaf(&|leaf| match leaf {
            Condition::Has(property, _) => *property != Property::Value,
            other => matches!(other, Condition::IsElement | Condition::Above(..)),
        })
    }

    /// Whether some node is tested only for the lack of several things.
    pub fn is_polled(&self) -> bool {
        match self {
            Condition::All(parts) if parts.iter().all(|part| matches!(part, Condition::Not(_))) => true,
            Condition::Not(_) => false,
            _ => self.parts().iter().any(Condition::is_polled),
        }
    }

    /// Whether it asks only that one of some linear paths exists, which the DFA alone decides.
    pub fn is_paths(&self) -> bool {
        match self {
            Condition::Constant(_) => true,
            Condition::Any(parts) => parts.iter().all(Condition::is_paths),
            Condition::Reach(_, inner) | Condition::Repeat(_, inner) => inner.is_paths(),
            _ => false,
        }
    }
}
