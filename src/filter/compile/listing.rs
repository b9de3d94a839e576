//! A program as text. `docs/engine.md` explains how to read it.

use super::action::{Action, Conditional, Mark, Output, PackedAction, Watcher};
use super::deferring::{Deferred, Series};
use super::formula::Op;
use super::ids::{Fact, NfaId, ProbeId, SubscriptionIndex};
use super::literals::Literal;
use super::nfa::Anchor;
use super::probe::{Probed, Tests};
use super::program::Program;
use super::thresholds::{Measure, Reading};
use crate::collections::Id;
use crate::plan::{Aggregate, Check, Property, Recipe, Test};
use crate::xpath::format_number;
use std::fmt;

impl fmt::Debug for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sections = [
            ("states", self.state_lines()),
            ("probes", self.probe_lines()),
            ("derived values", self.derived_lines()),
            ("waking", self.waking_lines()),
        ];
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
            let Some(path) = self.nfa.path_to(state) else { continue };
            lines.push(format!("{state:?} {path}"));
            let accepts = self.accepts.get(state).iter().flat_map(|bits| bits.iter()).map(accept);
            let marks = self.marks.get(state).iter().copied().map(mark);
            let probes = self.probes_at.get(state).iter().map(|probe| format!("feed {probe:?}"));
            let polled = self.polled.get(state).iter().map(|&polled| format!("poll: {}", self.action(polled)));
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
                Probed::Every(Property::Value) => "every value".into(),
                Probed::Every(Property::LocalName) => "the local name".into(),
                Probed::Every(Property::Namespace) => "the namespace".into(),
                Probed::Every(Property::QualifiedName) => "the name".into(),
                Probed::FirstValue => "the first value".into(),
                Probed::Derived(value) => format!("{value:?}"),
                Probed::EveryDerived(value) => format!("every {value:?}"),
                Probed::Instances(id) => match &self.templates[id] {
                    Some(all) => format!(
                        "an index of {} instances, by {:?}",
                        all.facts.len(),
                        Vec::from_iter(all.numbers.iter().chain(&all.text))
                    ),
                    None => continue,
                },
                Probed::Position => "the position".into(),
                Probed::PositionAmong(_) => "the position among those that pass".to_owned(),
            };
            lines.push(format!("{id:?} {source}, for {}", anchor(probe.anchor)));
            if probe.tests.has_any(Tests::TALLIES) {
                lines.push(indented(format!("feed {:?}", probe.tally)));
            }
            let mut tests = Vec::new();
            self.values.views[probe.view].for_each_literal(|literal, check| {
                tests.extend(self.values.facts.get(id, probe, literal).map(|fact| (fact, self.test(id, check))));
            });
            for (set, facts) in self.values.pattern_sets.get(&id).into_iter().flatten() {
                let written = set.patterns().iter().map(|pattern| self.test(id, Check::Matches(pattern)));
                tests.extend(facts.iter().copied().zip(written));
            }
            tests.extend((probe.has_value != Fact::ALWAYS).then(|| (probe.has_value, "any value".into())));
            tests.sort();
            tests.dedup();
            lines.extend(tests.into_iter().map(|(fact, test)| indented(format!("{test}: mark {fact:?}"))));
        }
        lines
    }

    fn derived_lines(&self) -> Vec<String> {
        let tallies = self.tallies.with_ids().map(|(id, tally)| {
            let kept = match tally.aggregate {
                Aggregate::Count => "the count",
                Aggregate::Sum => "the sum",
                Aggregate::Least => "the least number",
                Aggregate::Greatest => "the greatest number",
                Aggregate::First(Property::Value) => "the first value",
                Aggregate::First(_) => "the first name",
                Aggregate::FirstNumber => "the first number",
                Aggregate::FirstLength => "the first length",
                Aggregate::Values => "all values",
            };
            let inner = tally.inner.map(|inner| format!(" from {inner:?}")).unwrap_or_default();
            let last = if tally.is_last_only { " of the last node" } else { "" };
            format!("{id:?} {kept}{inner}{last}, for {}", anchor(tally.anchor))
        });
        let values = self.derived.with_ids().map(|(id, value)| match (&value.inputs, &value.recipe) {
            (None, _) => format!("{id:?} {}, on the tree", value.text),
            (Some(inputs), Recipe::Value(expr)) => format!("{id:?} {}, as {expr} of {inputs:?}", value.text),
            (Some(inputs), Recipe::Margin(_)) => format!("{id:?} {}, of {inputs:?}", value.text),
        });
        tallies.chain(values).collect()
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
        for (search, &(first, second)) in self.searches.readings.with_ids() {
            for entry in self.searches.entries.get(search) {
                let tests = [Some(first), second]
                    .into_iter()
                    .flatten()
                    .zip(entry.keys)
                    .map(|(reading, key)| threshold(reading, key));
                lines.push(format!(
                    "in {search:?}: if {}, {}",
                    tests.collect::<Vec<_>>().join(" and "),
                    self.action(entry.action)
                ));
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
            Output::Accept(bits) => bits.iter().map(accept).collect::<Vec<_>>().join(" and "),
            Output::Doubt(bits) => {
                bits.iter().map(|index| accept(index).replace("accept", "doubt")).collect::<Vec<_>>().join(" and ")
            }
            Output::Feed(tally) => format!("feed {tally:?}"),
            Output::Row(series) => {
                format!("leave a row of {series:?} on {}", anchor(self.deferrals.series[series].anchor))
            }
            Output::Mark(order) => mark(order),
            Output::Number(probe) => format!("feed {probe:?}"),
        };
        match action.unpack() {
            Action::Accept(subscription) => accept(subscription),
            Action::MarkAt(fact, depth) => mark(Mark { fact, anchor: Anchor::AtDepth(depth) }),
            Action::Fire(clause) => self.outputs.get(clause).iter().map(output).collect::<Vec<_>>().join(" and "),
            Action::Ask(conditional) => self.conditional(self.conditionals[conditional]),
            Action::Search(search) => format!("{search:?}"),
            Action::Compute(value) => format!("compute {value:?}"),
            Action::Derive(probe) => format!("feed {probe:?}"),
        }
    }

    fn formula(&self, formula: &[Op]) -> String {
        let joined = |word| Op::operands(formula).map(|operand| self.formula(operand)).collect::<Vec<_>>().join(word);
        match formula[0] {
            Op::Fact(fact) => format!("{fact:?}"),
            Op::Compares(probe, comparison, bound) => self.test(probe, Check::Number(comparison, bound.get())),
            Op::Differs(probe, literal) => self.differs(probe, literal),
            Op::Computes(value, comparison, bound) => {
                Test::plain(Check::Number(comparison, bound.get())).written(format!("{value:?}"))
            }
            Op::Passes(check) => Test::plain(self.checks[check].1.get()).written(format!("{:?}", self.checks[check].0)),
            Op::Among(id) => {
                let Deferred { series, keys, fact } = self.deferrals.deferred[id];
                let Series { readings, conjuncts, .. } = &self.deferrals.series[series];
                let choice = |bits: &u8| {
                    let places = (0..readings.len()).filter(|at| bits >> at & 1 == 1);
                    places.map(|at| threshold(readings[at], keys[at])).collect::<Vec<_>>().join(" or ")
                };
                let choices: Vec<_> = conjuncts.iter().map(choice).collect();
                format!("({fact:?} or a row of {series:?} with [{}])", choices.join("]["))
            }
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

fn threshold(reading: Reading, key: f64) -> String {
    let (measure, is_below, is_negated) = match reading {
        Reading::Lacks(fact) => return format!("not({fact:?})"),
        Reading::Range { measure: Measure::Probe(id), is_below, is_negated } => {
            (format!("{id:?}"), is_below, is_negated)
        }
        Reading::Range { measure: Measure::Derived(id), is_below, is_negated } => {
            (format!("{id:?}"), is_below, is_negated)
        }
    };
    // A strict bound is kept as the next number, which would be hard to read.
    let is_next = format_number(key.next_down()).len() < format_number(key).len();
    let key = if is_next { key.next_down() } else { key };
    let bound = format_number(if is_below == is_negated { key } else { -key });
    let test = format!(
        "{measure} {}{} {bound}",
        if is_below { "<" } else { ">" },
        if is_next == is_negated { "=" } else { "" }
    );
    if is_negated { format!("not({test})") } else { test }
}
