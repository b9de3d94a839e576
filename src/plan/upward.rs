//! Taking a hop, which is where conditions on parents, ancestors and names are resolved.
//!
//! `x[parent::y]` below a node is `x` below it, with the test moved up to that node. Repeating
//! this at each hop turns simple reverse axes and absolute paths into downward twigs.

use super::condition::{Check, Condition, Hop, HopKind, Property, Relative, Test};
use super::lower::{Context, Lowering};
use crate::xml::{is_name_char, is_name_start};

impl Condition<'_> {
    pub(super) fn looks_up(&self) -> bool {
        self.has_leaf(&|leaf| matches!(leaf, Condition::Above(..)))
    }
}

impl<'e> Lowering<'e> {
    /// Some node on `hop` satisfies `then`.
    pub fn hop(&mut self, mut hop: Hop<'e>, then: Condition<'e>, context: Context) -> Condition<'e> {
        if !then.is_open() {
            return reach(hop, then);
        }
        let (mut below, mut above) = (Vec::new(), Vec::new());
        let mut pending = on_kind(then, hop.kind).conjuncts();
        // Narrowing the hop would change what positions count.
        let has_position = pending.iter().any(|part| part.has_leaf(&|leaf| matches!(leaf, Condition::Position(..))));
        pending.reverse();
        while let Some(part) = pending.pop() {
            match part {
                Condition::Has(
                    property @ (Property::LocalName | Property::Namespace),
                    Test { ref view, check: Check::Equals(name) },
                ) if view.is_empty() && !has_position && (property == Property::Namespace || is_plain_name(name)) => {
                    let slot = if property == Property::LocalName { &mut hop.local } else { &mut hop.namespace };
                    if *slot.get_or_insert(name) != name {
                        return Condition::NEVER;
                    }
                }
                _ if !part.looks_up() => below.push(part),
                Condition::Above(relative, inner) => above.push((relative, *inner)),
                // Below a hop there is exactly one parent, as there is one document.
                Condition::Not(inner)
                    if matches!(*inner, Condition::Above(Relative::Parent | Relative::Document, _)) =>
                {
                    if let Condition::Above(relative, inner) = *inner {
                        above.push((relative, inner.negated()));
                    }
                }
                Condition::Any(choices) if choices.len() <= 8 => {
                    let above = above.into_iter().map(|(relative, inner)| Condition::above(relative, inner));
                    let rest = Condition::all(below.into_iter().chain(pending).chain(above));
                    return self.distribute(hop, choices, rest, context);
                }
                other => below.push(self.without_looking_up(other, context)),
            }
        }
        self.move_up(hop, Condition::all(below), above, context)
    }

    fn distribute(
        &mut self,
        hop: Hop<'e>,
        choices: Vec<Condition<'e>>,
        rest: Condition<'e>,
        context: Context,
    ) -> Condition<'e> {
        Condition::any(choices.into_iter().map(|choice| match self.copy(&rest) {
            Some(rest) => self.hop(hop, Condition::all([choice, rest]), context),
            None => self.guess("so many alternatives", context, Condition::ALWAYS),
        }))
    }

    fn without_looking_up(&mut self, condition: Condition<'e>, context: Context) -> Condition<'e> {
        condition.map_leaves(context.is_positive, &mut |leaf, is_positive| match leaf.looks_up() {
            true => self.guess(
                "this use of a reverse axis or an absolute path",
                Context { is_positive, ..context },
                Condition::ALWAYS,
            ),
            false => leaf,
        })
    }

    fn move_up(
        &mut self,
        hop: Hop<'e>,
        below: Condition<'e>,
        mut above: Vec<(Relative, Condition<'e>)>,
        context: Context,
    ) -> Condition<'e> {
        let mut take = |wanted| above.extract_if(.., |part| part.0 == wanted).map(|part| part.1).collect::<Vec<_>>();
        let (document, parents, mut ancestors) =
            (take(Relative::Document), take(Relative::Parent), take(Relative::Ancestor));
        let document = Condition::above(Relative::Document, Condition::all(document));
        let found = if !parents.is_empty() {
            // The parent is a node of its own now: the context, or with `//` any element below it.
            let child = reach(Hop { descends: false, ..hop }, below);
            let ancestors: Vec<_> = ancestors.into_iter().map(|wanted| self.here_or_above(wanted, context)).collect();
            let on_parent = Condition::all(parents.into_iter().chain([child]).chain(ancestors));
            match hop.descends.then(|| self.copy(&on_parent)) {
                None => on_parent,
                Some(Some(copy)) => Condition::any([copy, self.hop(Hop::ANY_DESCENDANT, on_parent, context)]),
                Some(None) => self.guess("so many alternatives", context, Condition::ALWAYS),
            }
        } else if let Some(wanted) = ancestors.pop_if(|_| hop.descends) {
            let found = reach(hop, below);
            let found = if ancestors.is_empty() {
                found
            } else {
                self.guess("several ancestor tests on one step", context, found)
            };
            let between = Condition::all([wanted.clone(), found.clone()]);
            match self.copy(&between) {
                Some(between) => {
                    let outside = Condition::all([self.here_or_above(wanted, context), found]);
                    Condition::any([outside, self.hop(Hop::ANY_DESCENDANT, between, context)])
                }
                None => self.guess("so many alternatives", context, found),
            }
        } else {
            let ancestors: Vec<_> = ancestors.into_iter().map(|wanted| self.here_or_above(wanted, context)).collect();
            Condition::all([reach(hop, below)].into_iter().chain(ancestors))
        };
        Condition::all([found, document])
    }

    fn here_or_above(&mut self, wanted: Condition<'e>, context: Context) -> Condition<'e> {
        match self.copy(&wanted) {
            Some(copy) => Condition::any([copy, Condition::above(Relative::Ancestor, wanted)]),
            None => self.guess("so many alternatives", context, Condition::ALWAYS),
        }
    }
}

fn is_plain_name(name: &str) -> bool {
    name.starts_with(is_name_start) && name.chars().all(is_name_char)
}

/// Joins the hop to the chain below it, so that a linear path is one condition.
fn reach<'e>(hop: Hop<'e>, then: Condition<'e>) -> Condition<'e> {
    match then {
        Condition::Constant(false) => then,
        Condition::Reach(mut hops, inner) if hops.len() < 256 => {
            hops.insert(0, hop);
            Condition::Reach(hops, inner)
        }
        other => {
            let mut hops = Vec::with_capacity(4);
            hops.push(hop);
            Condition::Reach(hops, Box::new(other))
        }
    }
}

pub(super) fn on_kind(condition: Condition<'_>, kind: HopKind) -> Condition<'_> {
    condition.map_leaves(true, &mut |leaf, _| match leaf {
        Condition::IsElement => Condition::Constant(kind == HopKind::Element),
        Condition::Has(property, test) if kind == HopKind::Text && property != Property::Value => {
            Condition::Constant(test.passes_empty())
        }
        Condition::Position(among, comparison, number) => match on_kind(*among, kind) {
            never @ Condition::Constant(false) => never,
            among => Condition::Position(Box::new(among), comparison, number),
        },
        other => other,
    })
}

/// The document node has no name and nothing above it.
pub(super) fn on_document(condition: Condition<'_>) -> Condition<'_> {
    condition.map_leaves(true, &mut |leaf, _| match leaf {
        Condition::Above(Relative::Document, inner) => on_document(*inner),
        Condition::IsElement | Condition::Above(..) => Condition::NEVER,
        Condition::Has(Property::Value, _) => leaf,
        Condition::Has(_, test) => Condition::Constant(test.passes_empty()),
        other => other,
    })
}
