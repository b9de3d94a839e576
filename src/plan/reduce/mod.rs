//! Reducing an XPath of 3.1 to the tests of 1.0, which the pass can share.
//!
//! The two versions mostly differ where 3.1 raises an error. `price > 5` means the same in both,
//! unless a price is no number; `contains(name, 'x')` does, unless there are two names. Such a case
//! is a *hazard*, and can itself be tested in the pass. So an XPath becomes two: one that says that
//! it *surely* matches, and one that says that a hazard has made it *doubtful*. Only a doubtful
//! subscription is handed to the evaluator.
//!
//! What has no counterpart in 1.0 is wrapped in a [`Planned`] question, and becomes a derived value.

mod comparisons;
mod logic;
mod operands;
mod paths;
mod signs;

use crate::xpath::form::{Binder, Form, Planned, Truth};
use crate::xpath::inlining::{is_used_only_in_focus, substitute};
use crate::xpath::library::Builtin;
use crate::xpath::{Axis, Comparison, Expr, Function, Move, NodeTest, Step, Type, XPathVersion};
use logic::Outcome;
pub(super) use logic::compared;
use std::borrow::Cow;
use std::cell::OnceCell;
use typed_arena::Arena;

/// How many parts may be copied. Beyond that, the XPath is one derived value.
const COPY_BUDGET: usize = 16 << 10;
/// A part can be reduced several times, as alternatives are tried. This many attempts are allowed for each.
const EFFORT_FOR_A_PART: usize = 8;
const LEAST_EFFORT: usize = 512;

pub(crate) struct Reduced<'e> {
    pub sure: Cow<'e, Expr>,
    /// If neither this nor `sure` holds, the XPath does not match, and raises no error.
    pub doubtful: Option<Expr>,
    /// Whether all its hazards are comparisons of a value with a number, which fail if it is none.
    pub doubts_only_numbers: bool,
    may_meet_strings: bool,
    /// Keeps the expressions that are made while it is planned, since conditions borrow from those.
    pub(super) made: OnceCell<Arena<Expr>>,
}

impl<'e> Reduced<'e> {
    pub fn of(expr: &'e Expr, version: XPathVersion) -> Reduced<'e> {
        if version == XPathVersion::V1_0 {
            return Reduced::certain(Cow::Borrowed(expr));
        }
        Reduced::by(expr, Truth::Result)
    }

    /// A predicate of 3.1 on elements or attributes. `None` if it may be a number that 1.0 cannot compute.
    #[cfg(feature = "store")]
    pub fn of_predicate(predicate: &Expr) -> Option<Reduced<'static>> {
        if !predicate.may_be_number() {
            return Some(Reduced::by(predicate, Truth::Effective));
        }
        let mut hazards = Vec::new();
        let mut reducing = Reducing::new(predicate);
        let position =
            reducing.integer(predicate, &mut hazards).filter(|_| hazards.is_empty() && !reducing.is_spent())?;
        Some(Reduced::certain(Cow::Owned(position)))
    }

    fn certain(sure: Cow<'e, Expr>) -> Reduced<'e> {
        Reduced { sure, doubtful: None, doubts_only_numbers: false, may_meet_strings: false, made: OnceCell::new() }
    }

    fn by(expr: &Expr, truth: Truth) -> Reduced<'static> {
        let mut reducing = Reducing::new(expr);
        let outcome = reducing.truth(expr, truth);
        let Outcome { sure, doubt } = if reducing.is_spent() { reducing.verdict(expr, truth) } else { outcome };
        Reduced {
            sure: Cow::Owned(sure),
            doubts_only_numbers: doubt.is_some() && !reducing.has_other_hazards,
            doubtful: doubt.map(|doubt| doubt.doubtful),
            may_meet_strings: reducing.may_meet_strings,
            made: OnceCell::new(),
        }
    }
}

/// Whether it can select a comment or the like, whose value is a string and cannot be taken for a number.
fn may_select_strings(expr: &Expr) -> bool {
    let Expr::Path(path) = expr else { return false };
    path.steps.iter().enumerate().any(|(at, step)| match &step.to {
        Move::Axis(Axis::Namespace, _) | Move::Axis(_, NodeTest::Comment | NodeTest::Instruction(_)) => true,
        Move::Axis(Axis::Itself | Axis::Parent | Axis::Ancestor | Axis::Attribute, _) => false,
        Move::Axis(_, NodeTest::Node) => {
            !step.is_double_slash()
                || !path
                    .steps
                    .get(at + 1)
                    .is_some_and(|next| matches!(next.to, Move::Axis(Axis::Child | Axis::Attribute, _)))
        }
        _ => false,
    })
}

struct Reducing {
    copy_budget: usize,
    effort_left: usize,
    may_meet_strings: bool,
    has_other_hazards: bool,
}

impl Reducing {
    fn new(expr: &Expr) -> Reducing {
        Reducing {
            copy_budget: COPY_BUDGET,
            effort_left: LEAST_EFFORT + EFFORT_FOR_A_PART * expr.size(),
            may_meet_strings: expr.has_part(&may_select_strings),
            has_other_hazards: false,
        }
    }

    /// Once this is so, what is made is thrown away.
    fn is_spent(&self) -> bool {
        self.copy_budget == 0 || self.effort_left == 0
    }

    fn copy(&mut self, expr: &Expr) -> Expr {
        if self.is_spent() {
            return Expr::no_nodes();
        }
        self.copy_budget = self.copy_budget.saturating_sub(expr.size());
        expr.clone()
    }

    fn truth(&mut self, expr: &Expr, truth: Truth) -> Outcome {
        self.effort_left = self.effort_left.saturating_sub(1);
        if self.is_spent() {
            return Outcome::certain(Expr::no_nodes());
        }
        self.known_truth(expr, truth).unwrap_or_else(|| self.verdict(expr, truth))
    }

    fn each_truth(&mut self, parts: &[Expr]) -> Vec<Outcome> {
        parts.iter().map(|part| self.truth(part, Truth::Effective)).collect()
    }

    fn known_truth(&mut self, expr: &Expr, truth: Truth) -> Option<Outcome> {
        let (form, parts) = match expr {
            Expr::Literal(_) => return Some(Outcome::certain(expr.clone())),
            Expr::Or(parts) | Expr::And(parts) => {
                let each = self.each_truth(parts);
                return Some(if let Expr::Or(_) = expr { Outcome::any(each) } else { self.all(each) });
            }
            Expr::Path(_) | Expr::Union(_) => return self.existence(expr),
            _ if let Some((nodes, test)) = expr.as_test_of_each().filter(|_| truth == Truth::Result) => {
                return self.some(nodes, test.clone());
            }
            Expr::Form(form, parts) => (form, &parts[..]),
            Expr::Call(Function::Words, arguments) => return self.words(arguments),
            Expr::Chain(..) | Expr::Call(..) | Expr::Matches(..)
                if expr.result() == Type::Boolean && expr.is_reduced() =>
            {
                return Some(Outcome::certain(expr.clone()));
            }
            _ => return None,
        };
        match (form, parts) {
            (Form::Sequence, []) | (Form::Call(Builtin::False, _), _) => {
                Some(Outcome::certain(Expr::Call(Function::False, Vec::new())))
            }
            (Form::Call(Builtin::True, _), _) => Some(Outcome::certain(Expr::Call(Function::True, Vec::new()))),
            (Form::Call(Builtin::Exists | Builtin::Empty, _), [items]) if !items.is_nodes() => None,
            (Form::Call(Builtin::Boolean | Builtin::Exists, _), [part]) => Some(self.truth(part, Truth::Effective)),
            (Form::Call(Builtin::Not | Builtin::Empty, _), [part]) => {
                let inner = self.truth(part, Truth::Effective);
                Some(self.not(inner))
            }
            (Form::Call(builtin, pattern), arguments) => self.string_test(*builtin, pattern.as_ref(), arguments),
            (Form::General(comparison), [left, right]) => self.comparison(left, *comparison, right, true),
            (Form::Value(comparison), [left, right]) => self.comparison(left, *comparison, right, false),
            (Form::If, [condition, then, otherwise]) => Some(self.conditional(condition, [then, otherwise], truth)),
            (Form::Bind(binder @ (Binder::Some | Binder::Every), variable), [source, body]) => {
                self.quantified(*binder == Binder::Every, variable.id, source, body)
            }
            _ => None,
        }
    }

    fn words(&mut self, arguments: &[Expr]) -> Option<Outcome> {
        let [text, query @ Expr::Literal(_)] = arguments else { return None };
        let mut hazards = Vec::new();
        let text = match text {
            // This is `header()`. An attribute has no tags, so its value has the same words.
            Expr::Form(Form::Call(Builtin::Data, _), nodes) if matches!(&nodes[0], Expr::Path(path) if path.steps.last().is_some_and(Step::is_to_the_message)) => {
                self.nodes(&nodes[0])?
            }
            _ if text.is_nodes() => self.nodes(text)?,
            _ => self.text(text, &mut hazards)?,
        };
        Some(Outcome::guarded(Expr::Call(Function::Words, vec![text, query.clone()]), hazards))
    }

    /// An error in the condition counts even if both branches agree, which the third case sees to.
    fn conditional(&mut self, condition: &Expr, branches: [&Expr; 2], truth: Truth) -> Outcome {
        let holds = self.truth(condition, Truth::Effective);
        let fails = self.copy_outcome(&holds);
        let fails = self.not(fails);
        let is_open = holds.doubt.is_some().then(|| vec![self.copy_outcome(&holds), self.copy_outcome(&fails)]);
        let [then, otherwise] = branches.map(|branch| self.truth(branch, truth));
        let cases = [vec![holds, then], vec![fails, otherwise]].into_iter().chain(is_open);
        Outcome::any(cases.map(|case| self.all(case)).collect())
    }

    /// `some $x in a satisfies $x/b` is `a[b]`.
    fn quantified(&mut self, is_every: bool, id: u32, source: &Expr, body: &Expr) -> Option<Outcome> {
        (body.is_context_free() && is_used_only_in_focus(body, id)).then_some(())?;
        let mut body = self.copy(body);
        substitute(&mut body, id, &Expr::context_node());
        let predicate =
            Expr::Form(Form::Call(if is_every { Builtin::Not } else { Builtin::Boolean }, None), vec![body]);
        let found = self.some(source, predicate)?;
        Some(if is_every { self.not(found) } else { found })
    }

    /// The truth of an expression that only the evaluator understands.
    fn verdict(&mut self, expr: &Expr, truth: Truth) -> Outcome {
        let verdict = self.planned(Planned::Verdict(truth), expr);
        let hazard = self.undecided(verdict.clone());
        Outcome::unless(compared(verdict, Comparison::Equal, Expr::Number(1.0)), hazard)
    }

    fn planned(&mut self, planned: Planned, expr: &Expr) -> Expr {
        let mut expr = expr.clone();
        self.reduce_paths_in(&mut expr);
        Expr::Form(Form::Planned(planned), vec![expr])
    }

    /// Paths of 1.0 can be tallied, and are quicker on the tree too.
    fn reduce_paths_in(&mut self, expr: &mut Expr) {
        if self.may_meet_strings && expr.is_context_node() {
            // A tally would take a comment for an element. This spelling of `.` keeps it on the tree.
            return *expr = super::jumps::relative([Step::new(Axis::Itself, NodeTest::Node)]);
        }
        match matches!(expr, Expr::Path(_)).then(|| self.nodes(expr)).flatten().filter(|_| !self.is_spent()) {
            Some(reduced) => *expr = reduced,
            None => expr.operands_mut().into_iter().for_each(|part| self.reduce_paths_in(part)),
        }
    }

    /// The hazard that the answer to a planned question is undecided.
    fn undecided(&mut self, question: Expr) -> Expr {
        self.has_other_hazards = true;
        let mark = match question {
            Expr::Form(Form::Planned(Planned::Text { .. } | Planned::Strings), _) => {
                Expr::Literal(Planned::UNDECIDED_TEXT.into())
            }
            _ => Expr::Number(Planned::UNDECIDED),
        };
        compared(question, Comparison::Equal, mark)
    }
}
