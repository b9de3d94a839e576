//! Lowering expressions and paths.
//!
//! A path is folded from its last step to its first, each step wrapping the condition that the
//! rest puts on its node.

use super::condition::{Check, Condition, Hop, HopKind, Property, Relative, Test};
use super::jumps::relative;
use super::reduce::Reduced;
use super::values::plain_hops;
use crate::xml::NameTest;
use crate::xpath::form::{Form, Planned};
use crate::xpath::{Axis, Comparison, Expr, Function, Move, NodeTest, Path, Start, Step, Type, split_after_positions};

/// How much alternatives and rewrites may copy, in nodes of conditions.
const COPY_BUDGET: usize = 4096;
/// A part can be lowered several times, as alternatives are tried, and parts nest. So the work is
/// capped: at this many parts, and then at a multiple of the XPath's length.
const LEAST_EFFORT: usize = 2048;
const EFFORT_FOR_A_BYTE: usize = 4;
/// Everything that walks a condition recurses.
const DEEPEST: usize = 128;

#[derive(Clone, Copy)]
pub(super) struct Context {
    /// Under an even number of `not`s a guess must be "true", and otherwise "false".
    pub is_positive: bool,
    /// The same within the innermost predicate. Its clause waits for the truth of a test if so, and else for its falsity.
    pub is_wanted: bool,
    /// Whether `position()` counts the context node's like among its siblings.
    pub has_position: bool,
}

impl Context {
    pub const OUTERMOST: Context = Context { is_positive: true, is_wanted: true, has_position: false };

    pub fn negated(self) -> Context {
        Context { is_positive: !self.is_positive, is_wanted: !self.is_wanted, ..self }
    }
}

/// What a condition may make use of. Each includes those before it.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Means {
    /// Tests of paths against literals, and values that are derived in the pass.
    Pass,
    /// Values that are derived on the tree, and jumps.
    Tree,
    /// Reverse axes and absolute paths are jumps too. Moving their tests up is cheaper, but not always possible.
    Jumps,
}

/// What the test that is being lowered has to compute, apart from the tests inside its predicates.
#[derive(Clone, Copy, Default)]
pub(super) struct Computes {
    pub anything: bool,
    /// Whether a constant is left inside, so that each choice of it is another value.
    pub with_constants: bool,
}

pub(super) struct Lowering<'e> {
    pub reduced: &'e Reduced<'e>,
    pub computes: Computes,
    /// How many hints are being lowered, one inside another.
    pub hint_depth: usize,
    /// The first obstacle, if the condition is only a guard.
    pub obstacle: Option<String>,
    /// The derived values that have constants inside, and no hint.
    pub own_work: Vec<String>,
    means: Means,
    guesses: usize,
    copy_budget: usize,
    steps: usize,
    effort_left: usize,
    hint_effort_left: usize,
    /// `None` if the hints of an exact test must not look up. Otherwise, whether some may have.
    has_hinted_upwards: Option<bool>,
}

impl<'e> Lowering<'e> {
    /// The condition on the document node for a part of `reduced`.
    pub fn lower(reduced: &'e Reduced<'e>, expr: &'e Expr, means: Means) -> (Condition<'e>, Lowering<'e>) {
        let attempt = |effort, has_hinted_upwards| {
            let mut lowering = Lowering {
                reduced,
                computes: Computes::default(),
                hint_depth: 0,
                obstacle: None,
                own_work: Vec::new(),
                means,
                guesses: 0,
                copy_budget: COPY_BUDGET,
                steps: 0,
                effort_left: effort,
                hint_effort_left: effort,
                has_hinted_upwards,
            };
            (super::upward::on_document(lowering.truth(expr, Context::OUTERMOST)), lowering)
        };
        let (mut effort, mut done) = (LEAST_EFFORT, attempt(LEAST_EFFORT, Some(false)));
        if done.1.effort_left == 0 {
            effort += EFFORT_FOR_A_BYTE * expr.to_string().len();
            done = attempt(effort, Some(false));
        }
        // Moving a hint up can fail where moving its test would not.
        let may_be_for_a_hint = done.1.obstacle.is_some() && done.1.has_hinted_upwards == Some(true);
        may_be_for_a_hint.then(|| attempt(effort, None)).filter(|plain| plain.1.obstacle.is_none()).unwrap_or(done)
    }

    /// Makes an expression live as long as the conditions do.
    pub fn keep(&self, expr: Expr) -> &'e Expr {
        self.reduced.made.get_or_init(Default::default).alloc(expr)
    }

    pub fn guesses(&self) -> usize {
        self.guesses
    }

    /// Whether a test's hints may be about the nodes above it.
    pub fn may_hint_upwards(&mut self, looks_up: bool, is_guess: bool) -> bool {
        if self.has_tree() || is_guess || !looks_up {
            return is_guess && !self.has_tree();
        }
        self.has_hinted_upwards.as_mut().map(|has_hinted| *has_hinted = true).is_some()
    }

    /// Lowers something that may be weaker than what it stands for. It has an effort of its own, and is no obstacle.
    pub fn aside<T>(&mut self, lower: impl FnOnce(&mut Lowering<'e>) -> T) -> T {
        let before = (self.guesses, self.obstacle.take(), self.copy_budget, self.computes);
        let swap_efforts = |lowering: &mut Lowering<'e>| {
            if lowering.hint_depth == 0 {
                std::mem::swap(&mut lowering.effort_left, &mut lowering.hint_effort_left);
            }
        };
        swap_efforts(self);
        self.hint_depth += 1;
        let lowered = lower(self);
        self.hint_depth -= 1;
        swap_efforts(self);
        (self.guesses, self.obstacle, self.copy_budget, self.computes) = before;
        lowered
    }

    /// The same, without the means of the tree, which would cost more than a hint saves.
    pub fn as_hints<T>(&mut self, lower: impl FnOnce(&mut Lowering<'e>) -> T) -> T {
        let means = std::mem::replace(&mut self.means, Means::Pass);
        let hints = self.aside(lower);
        self.means = means;
        hints
    }

    /// What `lower` gives, if the pass alone can decide that.
    pub fn in_the_pass(&mut self, lower: impl FnOnce(&mut Lowering<'e>) -> Condition<'e>) -> Option<Condition<'e>> {
        let means = std::mem::replace(&mut self.means, Means::Pass);
        let condition = self.exactly(|lowering| Some(lower(lowering)));
        self.means = means;
        condition
    }

    pub fn note_own_work(&mut self, test: &Condition<'e>, has_hint: bool) {
        match test {
            Condition::Computed(derived, _) if has_hint => derived.is_hinted.set(true),
            Condition::Computed(derived, _) => self.own_work.push(derived.text.clone()),
            _ => test.inner().for_each(|inner| self.note_own_work(inner, has_hint)),
        }
    }

    pub fn derives_values(&self) -> bool {
        self.effort_left > 0
    }

    pub fn has_tree(&self) -> bool {
        self.means >= Means::Tree
    }

    pub fn moves_tests_up(&self) -> bool {
        self.means < Means::Jumps
    }

    /// Counts one more part against the effort, and says whether it may still be lowered.
    pub fn has_effort_left(&mut self) -> bool {
        self.effort_left = self.effort_left.saturating_sub(1);
        self.effort_left > 0
    }

    /// What `lower` gives, if it needed no guess for that. Otherwise its guesses are forgotten.
    pub fn exactly(&mut self, lower: impl FnOnce(&mut Lowering<'e>) -> Option<Condition<'e>>) -> Option<Condition<'e>> {
        let guesses = self.guesses;
        let condition = lower(self).filter(|_| self.guesses == guesses);
        self.guesses = guesses;
        if guesses == 0 {
            self.obstacle = None;
        }
        condition
    }

    /// The document node satisfies `then`.
    pub fn on_root(&mut self, then: Condition<'e>, context: Context) -> Condition<'e> {
        match self.moves_tests_up() {
            true => Condition::above(Relative::Document, then),
            false => self.jump(Expr::Path(Path { start: Start::Root, steps: Vec::new() }), then, context),
        }
    }

    /// Stands in for something that cannot be streamed, of which only `implied` is known to follow.
    pub fn guess(&mut self, obstacle: &str, context: Context, implied: Condition<'e>) -> Condition<'e> {
        self.guesses += 1;
        self.obstacle.get_or_insert_with(|| obstacle.to_owned());
        if context.is_positive { implied } else { Condition::NEVER }
    }

    pub fn copy(&mut self, condition: &Condition<'e>) -> Option<Condition<'e>> {
        self.copy_budget =
            self.copy_budget.checked_sub(condition.size().saturating_sub(usize::from(!condition.looks_up())))?;
        Some(condition.clone())
    }

    /// `boolean(expr)`.
    pub fn truth(&mut self, expr: &'e Expr, context: Context) -> Condition<'e> {
        match expr {
            _ if !self.has_effort_left() => self.guess("so many tests inside one another", context, Condition::ALWAYS),
            Expr::Or(parts) => Condition::any(parts.iter().map(|part| self.truth(part, context))),
            Expr::And(parts) => {
                Condition::all(parts.iter().map(|part| self.truth(part, context))).with_instances_joined()
            }
            Expr::Literal(text) => Condition::Constant(!text.is_empty()),
            Expr::Number(number) => Condition::Constant(*number != 0.0 && !number.is_nan()),
            Expr::Call(function @ (Function::True | Function::False), _) => {
                Condition::Constant(*function == Function::True)
            }
            Expr::Call(Function::Boolean | Function::Exists, arguments) => self.truth(&arguments[0], context),
            Expr::Call(Function::Not | Function::Empty, arguments) => {
                self.truth(&arguments[0], context.negated()).negated()
            }
            Expr::Form(Form::Planned(Planned::SomeNotANumber), nodes) => {
                self.some(&nodes[0], Condition::Has(Property::Value, Test::plain(Check::IS_NO_NUMBER)), context)
            }
            Expr::Path(path) if let Some(counted) = self.by_counting(path, context) => counted,
            _ if expr.result() == Type::Nodes => self.some(expr, Condition::ALWAYS, context),
            _ => self.hinted(expr, context),
        }
    }

    /// Some node of the node-set `expr` satisfies `then`.
    pub fn some(&mut self, expr: &'e Expr, then: Condition<'e>, context: Context) -> Condition<'e> {
        match expr {
            _ if expr.is_no_nodes() => Condition::NEVER,
            Expr::Path(path) => self.path(path, then, context),
            Expr::Union(parts) => Condition::any(parts.iter().map(|part| {
                let then =
                    self.copy(&then).unwrap_or_else(|| self.guess("so many alternatives", context, Condition::ALWAYS));
                self.some(part, then, context)
            })),
            _ if self.has_tree() => self.jump(expr.clone(), then, context),
            _ => {
                let found = self.hop(Hop::ANY_DESCENDANT, then, context);
                self.guess("id()", context, Condition::above(Relative::Document, found))
            }
        }
    }

    fn path(&mut self, path: &'e Path, then: Condition<'e>, context: Context) -> Condition<'e> {
        let condition = self.steps(&path.steps, then, context);
        match &path.start {
            Start::Context => condition,
            Start::Root => self.on_root(condition, context),
            Start::Filtered(nodes, predicates) if self.has_tree() && predicates.iter().any(Expr::is_positional) => {
                let (own, later) = split_after_positions(predicates);
                let then = Condition::all([self.predicates(later, false, context), condition]);
                let start = Start::Filtered(nodes.clone(), own.to_vec());
                self.jump(Expr::Path(Path { start, steps: Vec::new() }), then, context)
            }
            Start::Filtered(nodes, predicates) => {
                let filtered = self.predicates(predicates, false, context);
                self.some(nodes, Condition::all([filtered, condition]), context)
            }
        }
    }

    pub fn steps(&mut self, mut steps: &'e [Step], mut then: Condition<'e>, context: Context) -> Condition<'e> {
        while let [before @ .., step] = steps {
            self.steps += 1;
            if self.steps > DEEPEST / 8 && then.depth() > DEEPEST {
                then = self.guess("so many predicates inside one another", context, Condition::ALWAYS);
            }
            let jumps = self.needs_jump(step);
            let descends = (jumps || Hop::of(step).is_some()) && before.last().is_some_and(Step::is_double_slash);
            then = match jumps {
                true => self.jump_step(step, descends, then, context),
                false => self.step(step, descends, then, context),
            };
            steps = &before[..before.len() - usize::from(descends)];
        }
        then
    }

    /// What the predicates ask of a node. `counts_siblings` says whether positions can be streamed.
    pub fn predicates(&mut self, predicates: &'e [Expr], counts_siblings: bool, context: Context) -> Condition<'e> {
        let guesses = self.guesses;
        let mut so_far = Vec::new();
        for predicate in predicates {
            let has_position = counts_siblings && self.guesses == guesses;
            let mut before = || Condition::all(so_far.drain(..));
            let condition = match position_test(predicate) {
                _ if predicates.len() > DEEPEST && predicate.is_positional() => {
                    self.guess("so many positions", context, Condition::ALWAYS)
                }
                Some((comparison, number)) if has_position => self.position(before(), comparison, number, context),
                _ if predicate.result() == Type::Number => self.guess("this position", context, Condition::ALWAYS),
                _ => {
                    let has_position = has_position && so_far.is_empty();
                    self.truth(predicate, Context { has_position, is_wanted: true, ..context })
                }
            };
            so_far.extend(Some(condition).filter(|condition| *condition != Condition::ALWAYS));
        }
        Condition::all(so_far).with_instances_joined()
    }

    pub fn position(
        &mut self,
        among: Condition<'e>,
        comparison: Comparison,
        number: f64,
        context: Context,
    ) -> Condition<'e> {
        match among {
            Condition::Constant(false) => among,
            _ if among.looks_up() => self.guess("a position after a reverse axis", context, among),
            _ => Condition::Position(Box::new(among), comparison, number),
        }
    }

    fn step(&mut self, step: &'e Step, descends: bool, then: Condition<'e>, context: Context) -> Condition<'e> {
        let then = Condition::all([self.predicates(&step.predicates, step.counts_siblings(), context), then]);
        if let Some(hop) = Hop::of(step) {
            return self.hop(Hop { descends: hop.descends || descends, ..hop }, then, context);
        }
        let (axis, test) = match &step.to {
            Move::Alternatives(nodes) => return self.some(nodes, then, context),
            Move::Repeat(path) => return self.repeat(step, path, then, context),
            Move::Axis(axis, test) => (*axis, test),
        };
        let named = |then| match test {
            NodeTest::Name(test) => Condition::all([has_name(test), then]),
            _ => then,
        };
        match (axis, test) {
            (Axis::Itself, NodeTest::Name(_) | NodeTest::Node) => named(then),
            (Axis::Parent, NodeTest::Name(_) | NodeTest::Node) => Condition::above(Relative::Parent, named(then)),
            (Axis::Ancestor, NodeTest::Name(_) | NodeTest::Node) => Condition::above(Relative::Ancestor, named(then)),
            (Axis::AncestorOrSelf, NodeTest::Name(_) | NodeTest::Node) => match self.copy(&then) {
                Some(copy) => Condition::any([named(copy), Condition::above(Relative::Ancestor, named(then))]),
                None => self.guess("so many alternatives", context, Condition::ALWAYS),
            },
            (Axis::DescendantOrSelf, NodeTest::Name(_) | NodeTest::Node) => self.here_or_below(named(then), context),
            _ => {
                let implied = self.somewhere(axis, test, then, context);
                let obstacle = match test {
                    NodeTest::Comment => "comment()".into(),
                    NodeTest::Instruction(_) => "processing-instruction()".into(),
                    NodeTest::Node if matches!(axis, Axis::Child | Axis::Descendant) => "node()".into(),
                    _ => format!("the {} axis", axis.name()),
                };
                self.guess(&obstacle, context, implied)
            }
        }
    }

    /// A linear path becomes a loop in the NFA.
    fn repeat(&mut self, step: &'e Step, path: &'e Expr, then: Condition<'e>, context: Context) -> Condition<'e> {
        let hops = if let Expr::Path(Path { start: Start::Context, steps }) = path { plain_hops(steps) } else { None };
        let hops = hops.filter(|hops| !hops.is_empty() && hops.iter().all(|hop| hop.kind == HopKind::Element));
        match hops {
            _ if then == Condition::NEVER => then,
            Some(hops) if !then.is_open() => Condition::Repeat(hops, Box::new(then)),
            _ if self.has_tree() => self.jump(relative([step.with_predicates(&[])]), then, context),
            _ => self.guess("this use of repeat()", context, Condition::ALWAYS),
        }
    }

    /// What a sideways step implies: that its node exists, wherever it stands.
    fn somewhere(&mut self, axis: Axis, test: &'e NodeTest, then: Condition<'e>, context: Context) -> Condition<'e> {
        match (axis, Hop::to_child(test)) {
            (Axis::FollowingSibling | Axis::PrecedingSibling, Some(hop)) => {
                Condition::above(Relative::Parent, self.hop(hop, then, context))
            }
            (Axis::Following | Axis::Preceding, Some(hop)) => {
                Condition::above(Relative::Document, self.hop(Hop { descends: true, ..hop }, then, context))
            }
            _ => Condition::ALWAYS,
        }
    }

    /// `descendant-or-self::node()[then]`.
    fn here_or_below(&mut self, then: Condition<'e>, context: Context) -> Condition<'e> {
        let needs_element = |part: &Condition<'_>| {
            matches!(part, Condition::IsElement | Condition::Reach(..) | Condition::Repeat(..) | Condition::First(..))
        };
        match then {
            Condition::Constant(_) => then,
            Condition::Any(parts) => Condition::any(parts.into_iter().map(|part| self.here_or_below(part, context))),
            Condition::Reach(mut hops, inner) => {
                hops[0].descends = true;
                Condition::Reach(hops, inner)
            }
            _ => {
                let is_for_elements =
                    needs_element(&then) || matches!(&then, Condition::All(parts) if parts.iter().any(needs_element));
                match is_for_elements.then(|| self.copy(&then)).flatten() {
                    Some(copy) => Condition::any([copy, self.hop(Hop::ANY_DESCENDANT, then, context)]),
                    None => self.guess("a test on every kind of node", context, Condition::ALWAYS),
                }
            }
        }
    }
}

impl<'e> Hop<'e> {
    fn to_child(test: &'e NodeTest) -> Option<Hop<'e>> {
        match test {
            NodeTest::Name(test) => {
                Some(Hop { namespace: test.namespace.as_deref(), local: test.local.as_deref(), ..Hop::ANY_CHILD })
            }
            NodeTest::Text => Some(Hop { kind: HopKind::Text, ..Hop::ANY_CHILD }),
            _ => None,
        }
    }

    /// The step without its predicates, if it is a hop.
    pub(super) fn of(step: &'e Step) -> Option<Hop<'e>> {
        match &step.to {
            Move::Axis(Axis::Child, test) => Hop::to_child(test),
            Move::Axis(Axis::Descendant, test) => Hop::to_child(test).map(|hop| Hop { descends: true, ..hop }),
            Move::Axis(Axis::Attribute, NodeTest::Node) => Some(Hop { kind: HopKind::Attribute, ..Hop::ANY_CHILD }),
            Move::Axis(Axis::Attribute, test @ NodeTest::Name(_)) => {
                Hop::to_child(test).map(|hop| Hop { kind: HopKind::Attribute, ..hop })
            }
            _ => None,
        }
    }
}

fn has_name(test: &NameTest) -> Condition<'_> {
    let parts = [(Property::LocalName, &test.local), (Property::Namespace, &test.namespace)];
    let tests = parts
        .into_iter()
        .filter_map(|(property, name)| Some(Condition::Has(property, Test::plain(Check::Equals(name.as_deref()?)))));
    Condition::all([Condition::IsElement].into_iter().chain(tests))
}

/// `[2]`, or `[position() < 3]` and its kin.
pub(super) fn position_test(predicate: &Expr) -> Option<(Comparison, f64)> {
    match (predicate, predicate.as_comparison()) {
        (Expr::Number(number), _) => Some((Comparison::Equal, *number)),
        (_, Some((Expr::Call(Function::Position, _), comparison, Expr::Number(number)))) => Some((comparison, *number)),
        (_, Some((Expr::Number(number), comparison, Expr::Call(Function::Position, _)))) => {
            Some((comparison.flipped(), *number))
        }
        _ => None,
    }
}
