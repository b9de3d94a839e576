//! Subscriptions that were compiled together: their program, and their text.

use super::budget::charged_memory;
use super::compile::{Compiler, Program, SubscriptionIndex};
use super::live::screen::{Screen, ScreenBuilder, Standing};
use super::policies::Policies;
use super::roster::Roster;
use crate::Limits;
use crate::collections::{BitSet, IdVec};
use crate::plan::{Plan, PlanKind, Reduced, normalized};
use crate::subscription::{BadName, Subscription, SubscriptionError, check_name};
use crate::xpath::{Expr, Parsed, Warning};
use std::sync::OnceLock;

pub(super) struct Segment {
    pub program: Program,
    pub roster: Roster,
    pub policies: Policies,
    /// The subscriptions whose condition in the program is only its guard.
    general: BitSet<SubscriptionIndex>,
    /// The program that decides general subscriptions on the tree, and the ones that it has. The
    /// others are evaluated alone.
    pub tree_program: Option<Program>,
    pub shared_on_tree: BitSet<SubscriptionIndex>,
    /// The subscriptions that are in doubt only where a value is no number.
    pub doubting_numbers: BitSet<SubscriptionIndex>,
    /// How many have each [`PlanKind`].
    pub plan_counts: [usize; 3],
    pub has_selections: bool,
    pub has_1_0: bool,
    pub screen: Option<Screen>,
    pub standing: Standing,
    /// Syntax trees, made when a subscription first needs the tree of a document.
    parsed: OnceLock<IdVec<SubscriptionIndex, OnceLock<Box<Expr>>>>,
}

impl Segment {
    pub fn has_general(&self) -> bool {
        self.plan_counts[PlanKind::General as usize] > 0
    }

    pub fn is_general(&self, index: SubscriptionIndex) -> bool {
        self.general.contains(index)
    }

    /// The subscriptions that cost time of their own on documents that they do not match.
    pub fn left_alone(&self) -> impl Iterator<Item = SubscriptionIndex> {
        let in_pass = self.program.left_alone();
        let on_tree = self.tree_program.as_ref().map(Program::left_alone).unwrap_or_default();
        let has_weak_guard = if self.has_general() { self.program.often_accepted() } else { BitSet::default() };
        let loops_on_tree = move |index| on_tree.contains(index) || !self.shared_on_tree.contains(index);
        self.roster.indexes().filter(move |&index| {
            in_pass.contains(index)
                || (self.is_general(index) && has_weak_guard.contains(index) && loops_on_tree(index))
        })
    }

    pub fn expr(&self, index: SubscriptionIndex, limits: &Limits) -> &Expr {
        let parsed = self.parsed.get_or_init(|| (0..self.roster.len()).map(|_| OnceLock::new()).collect());
        parsed[index].get_or_init(|| Box::new(parsed_again(&self.roster.subscription(index), limits)))
    }
}

fn parsed_again(subscription: &Subscription, limits: &Limits) -> Expr {
    normalized(subscription.parse(limits).expect("it was parsed when it was added").expr, limits)
}

#[derive(Default)]
pub(super) struct SegmentBuilder {
    compiler: Compiler,
    tree_compiler: Option<Box<Compiler>>,
    shared_on_tree: Vec<SubscriptionIndex>,
    screen: Option<ScreenBuilder>,
    pub roster: Roster,
    policies: Policies,
    general: BitSet<SubscriptionIndex>,
    doubting_numbers: BitSet<SubscriptionIndex>,
    plan_counts: [usize; 3],
    has_1_0: bool,
}

fn check_names(subscription: &Subscription) -> Result<(), SubscriptionError> {
    let refuse = |why: BadName| SubscriptionError::new("subscription", why.to_string());
    check_name("id", &subscription.id).map_err(refuse)?;
    subscription.subscriber.as_deref().map_or(Ok(()), |name| check_name("subscriber", name)).map_err(refuse)
}

impl SegmentBuilder {
    /// For a live filter. Its oldest layer always runs, and so needs no screen.
    pub fn for_a_layer(is_oldest: bool) -> SegmentBuilder {
        SegmentBuilder { screen: (!is_oldest).then(ScreenBuilder::default), ..SegmentBuilder::default() }
    }

    /// The caller sees to it that the id is new. An error leaves the builder as it was.
    pub fn add(&mut self, subscription: &Subscription, limits: &Limits) -> Result<Vec<Warning>, SubscriptionError> {
        if self.roster.len() == SubscriptionIndex::LIMIT {
            return Err(SubscriptionError::new(
                &subscription.id,
                format!("a filter has a fixed limit of {} subscriptions", SubscriptionIndex::LIMIT),
            ));
        }
        check_names(subscription)?;
        let terms = self.policies.compile(subscription, limits)?;
        if subscription.budgeted.is_some_and(|budgeted| budgeted.suspension.is_some()) {
            self.policies.push(self.roster.push(subscription, charged_memory(subscription, None)), terms);
            return Ok(Vec::new());
        }
        let Parsed { expr, warnings, given_bytes } =
            subscription.parse(limits).map_err(|error| SubscriptionError::in_xpath(&subscription.id, error))?;
        if !subscription.policy().enabled {
            self.policies.push(self.roster.push(subscription, charged_memory(subscription, None)), terms);
            return Ok(warnings);
        }
        let expr = normalized(expr, limits);
        let memory = subscription.budgeted.map_or(0, |_| charged_memory(subscription, Some((&expr, given_bytes))));
        let reduced = Reduced::of(&expr, subscription.version);
        let plan = Plan::of(&reduced);
        self.screen = self.screen.take().and_then(|screen| screen.with(&plan.in_pass));
        let index = self.roster.push(subscription, memory);
        self.policies.push(index, terms);
        self.compiler.add(index, &plan.in_pass);
        if reduced.doubts_only_numbers {
            self.doubting_numbers.insert(index);
        }
        if let Some(Ok(conditions)) = &plan.on_tree {
            self.tree_compiler.get_or_insert_default().add(index, conditions);
            self.shared_on_tree.push(index);
        }
        if plan.kind() == PlanKind::General {
            self.general.insert(index);
        }
        self.plan_counts[plan.kind() as usize] += 1;
        self.has_1_0 |= subscription.version == crate::XPathVersion::V1_0;
        Ok(warnings)
    }

    /// The program for the tree. It would go through some subscriptions one by one, whatever their guards have said.
    /// Those whose guards seldom hold are taken out again, since evaluating them alone costs less.
    fn finish_tree_program(&mut self, guards: &Program, limits: &Limits) -> Option<Program> {
        let count = self.roster.len();
        let program = self.tree_compiler.take()?.finish(count);
        let (looping, has_weak_guard, before) =
            (program.left_alone(), guards.often_accepted(), self.shared_on_tree.len());
        self.shared_on_tree.retain(|&index| !looping.contains(index) || has_weak_guard.contains(index));
        if self.shared_on_tree.len() == before {
            return Some(program);
        }
        drop(program);
        let mut compiler = Compiler::default();
        for &index in &self.shared_on_tree {
            let subscription = self.roster.subscription(index);
            let expr = parsed_again(&subscription, limits);
            let reduced = Reduced::of(&expr, subscription.version);
            Plan::of(&reduced).on_tree.iter().flatten().for_each(|conditions| compiler.add(index, conditions));
        }
        (!self.shared_on_tree.is_empty()).then(|| compiler.finish(count))
    }

    pub fn finish(mut self, limits: &Limits) -> Segment {
        let count = self.roster.len();
        let mut program = std::mem::take(&mut self.compiler).finish(count);
        let tree_program = self.finish_tree_program(&program, limits);
        if self.screen.is_some() {
            program.values.expect_a_short_life();
        }
        Segment {
            standing: Standing::of(&program),
            program,
            tree_program,
            shared_on_tree: BitSet::new(count, self.shared_on_tree.into_iter()),
            has_selections: self.roster.indexes().any(|index| self.roster.select(index).is_some()),
            screen: self.screen.map(ScreenBuilder::finish),
            policies: self.policies.finish(&self.roster),
            roster: self.roster,
            general: self.general,
            doubting_numbers: self.doubting_numbers,
            plan_counts: self.plan_counts,
            has_1_0: self.has_1_0,
            parsed: OnceLock::new(),
        }
    }
}
