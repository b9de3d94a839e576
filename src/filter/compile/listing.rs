//! A program as text. `docs/engine.md` explains how to read it.

use super::action::{Action, Conditional, Mark, Output, PackedAction, Watcher};
use super::formula::Op;
use super::ids::{Fact, NfaId, ProbeId, SubscriptionIndex};
use super::literals::Literal;
use super::nfa::Anchor;
use super::probe::Source;
use super::program::Program;
use crate::collections::Id;
use crate::plan::{Check, Property, Test, written_path};
use crate::xpath::format_number;
use std::fmt;

impl fmt::Debug for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sections =
            [("states", self.state_lines()), ("probes", self.probe_lines()), ("waking", self.waking_lines())];
        for (title, lines) in sections.iter().filter(|section| !section.1.is_empty()) {
            writeln!(f, "{title}")?;
            lines.iter().try_for_each(|line| writeln!(f, "  {line}"))?;
        }
        Ok(())
    }
}

fn indented(line: String) -> String {
    format!("    {line}")
}

impl Program {
    /// Each state's path, and under it what a node does there. Looping states show only as `//`.
    fn state_lines(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for state in NfaId::below(self.nfa.len()) {
            let Some(hops) = self.nfa.hops_to(state) else { continue };
            lines.push(format!("{state:?} {}", if hops.is_empty() { "/".into() } else { written_path("", &hops) }));
            let accepts = self.accepts.get(state).iter().flat_map(|bits| bits.iter()).map(accept);
            let marks = self.marks.get(state).iter().copied().map(mark);
            let probes = self.probes_at.get(state).iter().map(|probe| format!("feed {probe:?}"));
            let polled = self.polled.get(state).iter().map(|&polled| format!("poll: {}", self.conditional(polled)));
            let posts = self.posts.get(state).iter().map(|post| format!("look at {post:?}"));
            lines.extend(accepts.chain(marks).chain(probes).chain(polled).chain(posts).map(indented));
        }
        lines
    }

    /// What each probe reads, and under it the fact for each of its tests.
    fn probe_lines(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for (id, probe) in self.probes.with_ids() {
            let source = match probe.source {
                Source::Every(Property::Value) => "every value".into(),
                Source::Every(Property::LocalName) => "the local name".into(),
                Source::Every(Property::Namespace) => "the namespace".into(),
                Source::Every(Property::QualifiedName) => "the name".into(),
                Source::FirstValue => "the first value".into(),
                Source::Position => "the position".into(),
                Source::PositionAmong(_) => "the position among those that pass".to_owned(),
            };
            lines.push(format!("{id:?} {source}, for {}", anchor(probe.anchor)));
            let mut tests = Vec::new();
            self.values.views[probe.view].for_each_literal(|literal, check| {
                tests.extend(self.values.facts.get(id, probe, literal).map(|fact| (fact, self.test(id, check))));
            });
            tests.extend(
                self.values.patterns_on(id).map(|(pattern, fact)| (fact, self.test(id, Check::Matches(pattern)))),
            );
            tests.sort();
            tests.dedup();
            lines.extend(tests.into_iter().map(|(fact, test)| indented(format!("{test}: mark {fact:?}"))));
        }
        lines
    }

    fn waking_lines(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for fact in self.watchers.keys() {
            let watchers = self.watchers.get(fact).iter();
            lines.extend(watchers.map(|&watcher| format!("on {fact:?}: {}", self.watcher(watcher, fact))));
            for (&watcher, post) in self.arms.get(fact).iter().zip(&self.arm_posts[self.arms.range(fact)]) {
                lines.push(format!("under {fact:?}, at {post:?}: {}", self.watcher(watcher, Fact::ALWAYS)));
            }
        }
        for probe in self.probes.ids() {
            for (low, high, clause) in self.intervals.of(probe) {
                let [low, high] = [low, high].map(format_number);
                lines.push(format!("on {probe:?} from {low} to {high}: {}", self.conditional(clause)));
            }
        }
        lines
    }

    fn test(&self, probe: ProbeId, check: Check<'_>) -> String {
        let view = self.values.views[self.probes[probe].view].transforms.clone();
        Test { view, check }.written(format!("{probe:?}"))
    }

    fn differs(&self, probe: ProbeId, wanted: Literal) -> String {
        let mut written = String::new();
        self.values.views[self.probes[probe].view].for_each_literal(|literal, check| match check {
            Check::Equals(text) if literal == wanted => written = self.test(probe, Check::Differs(text)),
            _ => {}
        });
        written
    }

    /// `known` has woken the watcher, and goes without saying.
    fn watcher(&self, watcher: Watcher, known: Fact) -> String {
        let mut also: Vec<_> =
            watcher.also.iter().filter(|&&fact| fact != known).map(|fact| format!("{fact:?}")).collect();
        also.dedup();
        let condition = if also.is_empty() { String::new() } else { format!("with {}, ", also.join(" and ")) };
        condition + &self.action(watcher.action)
    }

    fn conditional(&self, Conditional { question, action }: Conditional) -> String {
        format!("if {}, {}", self.formula(self.questions.get(question)), self.action(action))
    }

    fn action(&self, action: PackedAction) -> String {
        let output = |output: &Output| match *output {
            Output::Accept(subscription) => accept(subscription),
            Output::Mark(order) => mark(order),
            Output::Number(probe) => format!("feed {probe:?}"),
        };
        match action.unpack() {
            Action::Accept(subscription) => accept(subscription),
            Action::MarkAt(fact, depth) => mark(Mark { fact, anchor: Anchor::AtDepth(depth) }),
            Action::Fire(clause) => self.outputs.get(clause).iter().map(output).collect::<Vec<_>>().join(" and "),
            Action::Ask(conditional) => self.conditional(self.conditionals[conditional]),
        }
    }

    fn formula(&self, formula: &[Op]) -> String {
        let joined = |word| Op::operands(formula).map(|operand| self.formula(operand)).collect::<Vec<_>>().join(word);
        match formula[0] {
            Op::Fact(fact) => format!("{fact:?}"),
            Op::Compares(probe, comparison, bound) => self.test(probe, Check::Number(comparison, bound.get())),
            Op::Differs(probe, literal) => self.differs(probe, literal),
            Op::Not => format!("not({})", self.formula(&formula[1..])),
            Op::All(0) => "true()".into(),
            Op::Any(0) => "false()".into(),
            Op::All(_) => joined(" and "),
            Op::Any(_) => format!("({})", joined(" or ")),
        }
    }
}

fn accept(subscription: SubscriptionIndex) -> String {
    format!("accept {subscription:?}")
}

fn mark(Mark { fact, anchor: target }: Mark) -> String {
    format!("mark {fact:?} on {}", anchor(target))
}

fn anchor(anchor: Anchor) -> String {
    match anchor {
        Anchor::AtDepth(depth) => format!("the frame at depth {depth}"),
        Anchor::Up(0) => "its own frame".into(),
        Anchor::Up(distance) => format!("the frame {distance} up"),
        Anchor::Loose(_) => "each frame that its path starts from".into(),
    }
}
