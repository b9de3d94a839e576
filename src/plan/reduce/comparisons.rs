//! Reducing comparisons and the tests on strings, so that their constants reach the indexes.

use super::Reducing;
use super::logic::{Outcome, compared, or};
use super::operands::some_not_a_number;
use super::paths::followed_by;
use crate::plan::normal::join_choices;
use crate::xpath::atomic::{Atomic, AtomicType as T};
use crate::xpath::form::{Form, Planned, Truth};
use crate::xpath::library::Builtin as B;
use crate::xpath::{Comparison, Expr, Function, Pattern, Step, Type};

/// One constant, or in a general comparison some of one type.
fn constants(expr: &Expr, is_general: bool) -> Option<Vec<Atomic<'_>>> {
    let all = if is_general { expr.as_atomics()? } else { vec![expr.as_atomic()?] };
    let kind = all.first()?.kind().comparable();
    all.iter().all(|constant| constant.kind().comparable() == kind).then_some(all)
}

/// A comparison whose right side is constant.
#[derive(Clone, Copy)]
struct Against<'a> {
    comparison: Comparison,
    is_general: bool,
    written: &'a Expr,
    constants: &'a [Atomic<'a>],
}

impl Against<'_> {
    fn kind(self) -> T {
        self.constants[0].kind().comparable()
    }

    /// The comparison as 3.1 has it.
    fn of(self, subject: Expr) -> Expr {
        let form = if self.is_general { Form::General(self.comparison) } else { Form::Value(self.comparison) };
        Expr::Form(form, vec![subject, self.written.clone()])
    }

    fn any(self, test: impl FnMut(&Atomic<'_>) -> Option<Expr>) -> Option<Expr> {
        let mut choice = self.constants.iter().map(test).collect::<Option<_>>().map(or)?;
        if let Expr::List(_) = self.written {
            join_choices(&mut choice);
        }
        Some(choice)
    }
}

fn literal(constant: &Atomic<'_>) -> Expr {
    Expr::Literal((*constant.text()).into())
}

impl Reducing {
    pub fn string_test(&mut self, builtin: B, pattern: Option<&Pattern>, arguments: &[Expr]) -> Option<Outcome> {
        let function = match (builtin, arguments.len()) {
            (B::Contains, 2) => Function::Contains,
            (B::StartsWith, 2) => Function::StartsWith,
            (B::EndsWith, 2) => Function::EndsWith,
            (B::Matches, _) if pattern.is_some() => Function::Matches,
            _ => return None,
        };
        if !arguments[..2].iter().any(|argument| matches!(argument, Expr::Literal(_))) {
            return None;
        }
        let mut hazards = Vec::new();
        let [text, part] = [&arguments[0], &arguments[1]].map(|argument| self.any_text(argument, true, &mut hazards));
        let test = match pattern {
            Some(pattern) => Expr::Matches(Box::new(text), pattern.clone()),
            None => Expr::Call(function, vec![text, part]),
        };
        Some(Outcome::guarded(test, hazards))
    }

    /// One string, by the functions of 1.0 if they will do.
    fn any_text(&mut self, expr: &Expr, may_be_empty: bool, hazards: &mut Vec<Expr>) -> Expr {
        self.attempt(hazards, |reducing, hazards| reducing.text(expr, hazards)).unwrap_or_else(|| {
            let text = self.planned(Planned::Text { may_be_empty }, expr);
            hazards.push(self.undecided(text.clone()));
            text
        })
    }

    pub fn comparison(
        &mut self,
        left: &Expr,
        comparison: Comparison,
        right: &Expr,
        is_general: bool,
    ) -> Option<Outcome> {
        let (subject, comparison, written, constants) =
            match (constants(right, is_general), constants(left, is_general)) {
                (Some(constants), None) => (left, comparison, right, constants),
                (None, Some(constants)) => (right, comparison.flipped(), left, constants),
                (None, None) => return self.two_sided(left, comparison, right, is_general),
                (Some(_), Some(_)) => return None,
            };
        let against = Against { comparison, is_general, written, constants: &constants };
        match subject {
            Expr::Path(_) | Expr::Union(_) if is_general => self.nodes_against(subject, against),
            Expr::Form(Form::Slash | Form::Map, parts)
                if is_general && parts[0].is_nodes() && parts[1].is_atomic() && !parts[1].uses_position() =>
            {
                self.some(&parts[0], against.of(parts[1].clone()))
            }
            _ => self.value_against(subject, against),
        }
    }

    fn nodes_against(&mut self, subject: &Expr, against: Against<'_>) -> Option<Outcome> {
        let Against { comparison, .. } = against;
        let is_itself = subject.is_context_node();
        let is_text = against.kind() == T::String && comparison.is_equality();
        let is_number = matches!(against.kind(), T::Decimal | T::Double) && !self.may_meet_strings;
        let Some(nodes) = (is_text || is_number).then(|| self.nodes(subject)).flatten() else {
            if is_itself {
                return self.value_against(subject, against);
            }
            if against.kind() == T::String
                && !comparison.is_equality()
                && let Some(Expr::Path(path)) = self.nodes(subject)
                && !path.steps.last().is_some_and(Step::is_double_slash)
            {
                return self
                    .ranked(&Expr::context_node(), against, &|test| followed_by(&path.start, &path.steps, test));
            }
            return self.some(subject, against.of(Expr::context_node()));
        };
        if is_text && comparison == Comparison::Equal && matches!(against.written, Expr::List(_)) {
            return Some(Outcome::certain(compared(nodes, comparison, against.written.clone())));
        } else if is_text {
            return against.any(|text| Some(compared(nodes.clone(), comparison, literal(text)))).map(Outcome::certain);
        }
        // In 1.0, what is no number differs from every number.
        let comparisons = if comparison == Comparison::NotEqual {
            &[Comparison::Less, Comparison::Greater][..]
        } else {
            &[comparison]
        };
        let test = against.any(|number| {
            let number = number.to_double().filter(|number| !number.is_nan())?;
            Some(or(comparisons
                .iter()
                .map(|&comparison| compared(nodes.clone(), comparison, Expr::Number(number)))
                .collect()))
        })?;
        let mut outcome = Outcome::unless(test, some_not_a_number(nodes));
        outcome.doubt.iter_mut().for_each(|doubt| doubt.is_exact = is_itself);
        Some(outcome)
    }

    fn value_against(&mut self, subject: &Expr, against: Against<'_>) -> Option<Outcome> {
        let Against { comparison, is_general, .. } = against;
        let mut hazards = Vec::new();
        if against.kind() == T::String && comparison.is_equality() {
            let is_one = subject.is_nodes() || !is_general || subject.is_one_string();
            if is_one {
                let text = self.any_text(subject, false, &mut hazards);
                let test = against.any(|constant| Some(compared(text.clone(), comparison, literal(constant))))?;
                return Some(Outcome::guarded(test, hazards));
            }
            let strings = (comparison == Comparison::Equal).then(|| self.planned(Planned::Strings, subject))?;
            let listed =
                |text: &Atomic<'_>| Expr::Literal(format!("{0}{1}{0}", Planned::SEPARATOR, &*text.text()).into());
            let is_plain = |text: &&Atomic<'_>| !text.text().contains(Planned::SEPARATOR);
            let test = against.any(|text| {
                Some(Expr::Call(Function::Contains, vec![strings.clone(), listed(Some(text).filter(is_plain)?)]))
            })?;
            return Some(Outcome::unless(test, self.undecided(strings)));
        }
        let is_number = matches!(against.kind(), T::Decimal | T::Double) && !subject.is_nodes();
        if let Some(number) = is_number.then(|| self.number(subject, comparison, &mut hazards)).flatten()
            && let Some(test) = against
                .any(|bound| Some(compared(number.clone(), comparison, Expr::Number(bound.as_faithful_double()?))))
        {
            return Some(Outcome::guarded(test, hazards));
        }
        self.ranked(subject, against, &|test| test)
    }

    /// A number that compares in 1.0 as it does in 3.1.
    fn number(&mut self, expr: &Expr, comparison: Comparison, hazards: &mut Vec<Expr>) -> Option<Expr> {
        self.attempt(hazards, |reducing, hazards| reducing.plain_number(expr, hazards)).or_else(|| {
            self.attempt(hazards, |reducing, hazards| match expr {
                Expr::Form(Form::Call(B::Sum, _), nodes) if nodes.len() == 1 => {
                    let nodes = reducing.nodes(&nodes[0])?;
                    reducing.note_numbers(&nodes, hazards).map(|()| Expr::Call(Function::Sum, vec![nodes]))
                }
                // The NaN that stands for no value would differ from every number.
                _ if comparison == Comparison::NotEqual => None,
                _ => reducing.double(expr, hazards),
            })
        })
    }

    /// Compares the ranks of the subject and the constants. `put` asks each test of some node on a path, or of the context.
    fn ranked(&mut self, subject: &Expr, against: Against<'_>, put: &dyn Fn(Expr) -> Expr) -> Option<Outcome> {
        let Against { comparison, is_general, constants, .. } = against;
        if comparison == Comparison::NotEqual {
            let equals = self
                .ranked(subject, Against { comparison: Comparison::Equal, ..against }, put)
                .filter(|_| constants.len() == 1)?;
            // Unlike `exists`, a count raises each error that the subject does. An empty array has no value to count.
            let values = Expr::Form(Form::Call(B::Data, None), vec![subject.clone()]);
            let count = Expr::Form(Form::Call(B::Count, None), vec![values]);
            let exists = self.nodes(subject).map_or_else(|| self.verdict(&count, Truth::Effective), Outcome::certain);
            let differs = self.not(equals);
            return Some(self.all(vec![differs, exists]));
        }
        let bounds: Vec<_> = constants.iter().map(Atomic::rank_as_bound).collect::<Option<_>>()?;
        let rank = self.planned(Planned::Rank { beside: against.kind(), is_general }, subject);
        let test = |comparison| {
            or(bounds.iter().map(|&bound| compared(rank.clone(), comparison, Expr::Number(bound))).collect())
        };
        let hazard = put(self.undecided(rank.clone()));
        if against.kind() != T::String {
            return Some(Outcome::guarded(put(test(comparison)), vec![hazard]));
        }
        // Different strings can have one rank. The evaluator settles such a tie, and raises no error on what has a rank.
        let [beyond, from] = match comparison.is_less() {
            true => [Comparison::Less, Comparison::LessOrEqual],
            false => [Comparison::Greater, Comparison::GreaterOrEqual],
        };
        let exactly = self.verdict(&against.of(subject.clone()), Truth::Effective).sure;
        let passes = Expr::Or(vec![put(test(beyond)), put(Expr::And(vec![test(Comparison::Equal), exactly]))]);
        // The first part follows from the second, and is the threshold that a search can use.
        Some(Outcome::guarded(Expr::And(vec![put(test(from)), passes]), vec![hazard]))
    }

    fn two_sided(&mut self, left: &Expr, comparison: Comparison, right: &Expr, is_general: bool) -> Option<Outcome> {
        let mut hazards = Vec::new();
        let are_texts = [left, right].iter().all(|side| side.is_nodes() || side.result() == Type::String);
        let mut side = |side: &Expr| match (are_texts, side.is_nodes()) {
            (true, _) if !comparison.is_equality() => None,
            (true, true) if is_general => self.nodes(side),
            (true, _) => self.text(side, &mut hazards),
            (false, true) if !is_general => None,
            (false, _) => self.number(side, comparison, &mut hazards),
        };
        let test = compared(side(left)?, comparison, side(right)?);
        Some(Outcome::guarded(test, hazards))
    }
}
