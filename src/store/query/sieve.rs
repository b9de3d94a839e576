//! Which of the documents outside the tree of paths a query has to read.

use super::items::sorted;
use super::lists::Lists;
use crate::plan::{Check, Condition, Hop, HopKind, Plan, Property, Reduced};
use crate::store::coarse::{Label as Name, Trait};
use crate::store::database::Label;
use crate::store::error::Result;
use crate::store::terms::{Kind, LONGEST_VALUE, number_key, term};
use crate::words::Term;
use crate::xml::MESSAGE_NAMESPACE;
use crate::xpath::{Comparison, Expr, XPathVersion};
use std::ops::Range;

/// A longer choice rules too little out to be worth its lists.
const LONGEST_CHOICE: usize = 64;

/// What the index must show of a document that matches, or that may raise an error.
pub(super) enum Sieve {
    All(Vec<Sieve>),
    Any(Vec<Sieve>),
    Has([u8; 2]),
    Words(String),
}

const ANYTHING: Sieve = Sieve::All(Vec::new());

fn has(wanted: Trait<'_>) -> Sieve {
    Sieve::Has(wanted.key(&mut Vec::new()))
}

impl Sieve {
    /// It follows from the conditions that the filter would test in its pass.
    pub fn of(expr: &Expr) -> Sieve {
        let reduced = Reduced::of(expr, if expr.is_of_1_0() { XPathVersion::V1_0 } else { XPathVersion::V3_1 });
        Sieve::at(&Plan::of(&reduced).in_pass.either(), Some(("", false)))
    }

    pub fn of_terms(terms: &[String]) -> Sieve {
        Sieve::All(terms.iter().cloned().map(Sieve::Words).collect())
    }

    /// `name` is that of the node that the condition is about, if it is known.
    fn at<'e>(condition: &Condition<'e>, name: Option<Name<'e>>) -> Sieve {
        match condition {
            Condition::Constant(false) => Sieve::Any(Vec::new()),
            Condition::All(parts) => Sieve::All(parts.iter().map(|part| Sieve::at(part, name)).collect()),
            Condition::Any(parts) if parts.len() <= LONGEST_CHOICE => {
                Sieve::Any(parts.iter().map(|part| Sieve::at(part, name)).collect())
            }
            Condition::Position(among, ..) => Sieve::at(among, name),
            Condition::Reach(hops, inner) => Sieve::below(hops, name, |end| Sieve::at(inner, end)),
            Condition::Repeat(hops, inner) => Sieve::below(hops, name, |end| Sieve::at(inner, end)),
            Condition::First(hops, test) => {
                Sieve::below(hops, name, |end| Sieve::at(&Condition::Has(Property::Value, test.clone()), end))
            }
            Condition::Has(Property::Value, test) if test.view.is_empty() => {
                let or_unknown = |known, name| Sieve::Any(vec![has(known), has(Trait::UnknownValue(name))]);
                match (test.check, name.filter(|name| !name.0.is_empty())) {
                    (Check::Words(Term(term)), _) => Sieve::Words(term.into()),
                    (Check::Equals(text), Some(name)) if text.len() <= LONGEST_VALUE => {
                        or_unknown(Trait::Text(name, text.as_bytes()), name)
                    }
                    (Check::Number(Comparison::Equal, number), Some(name)) if !number.is_nan() => {
                        or_unknown(Trait::Number(name, &number_key(number)), name)
                    }
                    _ => ANYTHING,
                }
            }
            _ => ANYTHING,
        }
    }

    fn below<'e>(hops: &[Hop<'e>], mut name: Option<Name<'e>>, then: impl Fn(Option<Name<'e>>) -> Sieve) -> Sieve {
        let mut needs = Vec::new();
        for hop in hops {
            if hop.namespace == Some(MESSAGE_NAMESPACE) {
                return ANYTHING;
            }
            let parent = name.filter(|_| !hop.descends);
            name = hop.local.filter(|_| hop.kind != HopKind::Text).map(|local| (local, hop.kind == HopKind::Attribute));
            needs.extend(name.map(|own| has(parent.map_or(Trait::Name(own), |parent| Trait::Edge(parent.0, own)))));
        }
        needs.push(then(name));
        Sieve::All(needs)
    }

    /// Those of `left` that pass. They are documents outside the tree of paths, among these labels.
    pub fn narrow(&self, mut left: Vec<Label>, lists: &mut Lists<'_>, labels: &Range<Label>) -> Result<Vec<Label>> {
        let keep_among = |left: &mut Vec<Label>, mut list: &[Label]| {
            left.retain(|label| {
                list = &list[list.iter().take_while(|&other| other < label).count()..];
                list.first() == Some(label)
            });
        };
        match self {
            _ if left.is_empty() => {}
            Sieve::All(parts) => left = parts.iter().try_fold(left, |left, part| part.narrow(left, lists, labels))?,
            Sieve::Any(parts) => {
                let each = parts.iter().map(|part| part.narrow(left.clone(), lists, labels));
                left = sorted(each.collect::<Result<Vec<_>>>()?.concat());
            }
            Sieve::Has(key) => keep_among(&mut left, &lists.labels(&term(Kind::Trait, 0, &[key]), labels)?),
            Sieve::Words(term) => lists.words_of(term)?.iter().for_each(|list| {
                keep_among(&mut left, &list[list.partition_point(|&label| label < labels.start)..]);
            }),
        }
        Ok(left)
    }
}
