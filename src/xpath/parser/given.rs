//! Writing the values that variables have from outside in their places.

use super::{Parser, Parsing};
use crate::limits::exceeded;
use crate::xpath::atomic::Atomic;
use crate::xpath::form::Form;
use crate::xpath::lexer::Token;
use crate::xpath::syntax::{Expr, Operator, Type};
use crate::xpath::value::{Comparison, parse_number};
use crate::xpath::variables::Given;

/// The values that stand in one XPath may be this many times as long as the XPath itself may be.
const LONGER_THAN_AN_XPATH: usize = 16;
/// How often a value is copied that is compared with a list.
const MOST_COPIES: usize = 5;

impl Parser<'_> {
    /// The value of `$name`, which stands at `at` and has just been read. `None` if it was given none.
    pub(super) fn given(&mut self, name: &str, at: usize) -> Parsing<Option<Expr>> {
        let Some(given) = self.variables.get(name) else { return Ok(None) };
        self.note_given(given.bytes(), at)?;
        Ok(Some(match given {
            Given::NoNumber => return Err(self.error(at, format!("${name:.40} is not a finite number"))),
            Given::One(atomic) if self.is_3_1 => Expr::of_atomic(atomic.clone()),
            Given::One(atomic) => Expr::of_atomic_in_1_0(atomic),
            Given::EmptyList if self.is_3_1 => Expr::Form(Form::Sequence, Vec::new()),
            Given::EmptyList => Expr::no_nodes(),
            Given::List(list) => {
                if !self.is_3_1 {
                    self.loose_lists.push(at);
                    if matches!(self.token, Token::Mark(b'[' | b'/' | b'|') | Token::DoubleSlash) {
                        return Err(self.list_is_not_compared(at));
                    }
                }
                Expr::List(list.clone())
            }
        }))
    }

    fn note_given(&mut self, bytes: usize, at: usize) -> Parsing<()> {
        self.given_bytes += bytes;
        let most = self.limits.max_xpath_length;
        match self.given_bytes > most.saturating_mul(LONGER_THAN_AN_XPATH) {
            true => Err(self.error(at, exceeded("a sixteenth of the variables' size", most, "max-xpath-length"))),
            false => Ok(()),
        }
    }

    pub(super) fn list_is_not_compared(&self, at: usize) -> crate::XPathError {
        self.error(at, "in XPath 1.0 a list can only be compared with a value, as in a = $list")
    }

    /// A chain of 1.0 in which a list is compared, as comparisons that the rest of 1.0 knows. Only `value = list` stays.
    pub(super) fn with_list_compared(&mut self, chain: Expr) -> Parsing<Expr> {
        let (subject, comparison, list) = match chain.as_comparison() {
            Some((Expr::List(_), _, Expr::List(_))) | None => return Ok(chain),
            Some((subject, comparison, Expr::List(list))) => (subject, comparison, list),
            Some((Expr::List(list), comparison, subject)) => (subject, comparison.flipped(), list),
            Some(_) => return Ok(chain),
        };
        let at = self.loose_lists.pop().unwrap_or_default();
        self.note_given(MOST_COPIES * subject.size() * size_of::<Expr>(), at)?;
        let compared = |other| Expr::Chain(Box::new(subject.clone()), vec![(Operator::Compare(comparison), other)]);
        let number = |item: &Atomic<'_>| item.to_double().unwrap_or_else(|| parse_number(&item.text()));
        Ok(match (subject.result(), comparison) {
            (Type::Boolean, _) => compared(Expr::of_truth(true)),
            (Type::Number, Comparison::Equal) if list.is_of_strings() => {
                let numbers = list.items().iter().map(number).filter(|number| !number.is_nan()).map(Atomic::Double);
                compared(crate::xpath::List::of(numbers.collect()).map_or(Expr::Number(f64::NAN), Expr::List))
            }
            (_, Comparison::Equal) => compared(Expr::List(list.clone())),
            // Whatever holds for some item holds for one of these few. Two of them differ, if any two do.
            _ => {
                let items = || list.items().iter();
                let numeric = || items().filter(|item| !number(item).is_nan());
                let by_number = |a: &&Atomic<'_>, b: &&Atomic<'_>| number(a).total_cmp(&number(b));
                let first = &list.items()[0];
                let telling: [_; MOST_COPIES] = [
                    Some(first),
                    items().find(|&item| item != first),
                    items().find(|item| number(item).is_nan()),
                    numeric().min_by(by_number),
                    numeric().max_by(by_number),
                ];
                Expr::Or(telling.into_iter().flatten().map(|item| compared(Expr::of_atomic_in_1_0(item))).collect())
            }
        })
    }
}
