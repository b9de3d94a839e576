//! Closing a frame: waking the clauses that its facts concern, and doing what follows from those that hold.

use super::Tables;
use super::deriving::{OnTree, Outcome};
use super::dfa::Dfa;
use super::facts::Loading;
use super::ledger::Ledger;
use super::lookup::Lookup;
use super::scoped::Stamp;
use super::state::State;
use super::tallies::Sample;
use super::watchlist::Watchlist;
use crate::collections::Bits;
use crate::filter::compile::{
    Action, DerivedId, Literal, Measure, Op, Output, PackedAction, ProbeId, Probed, Program, Reading, Row, SearchId,
    SeriesId, TallyId, TemplateId, visit_passing,
};
use crate::plan::{Check, Range};

/// Scratch space for closing a frame.
#[derive(Default)]
pub(super) struct Scratch {
    loading: Loading,
    watchlist: Watchlist,
}

/// The innermost frame while it closes. `'t` is the life of the program, and of the tree if there is one.
pub(super) struct Closing<'a, 't> {
    pub program: &'t Program,
    pub dfa: &'a Dfa,
    pub ledger: &'a mut Ledger,
    pub tree: Option<&'a mut OnTree<'t>>,
    pub depth: usize,
    pub stamp: Stamp,
}

impl Closing<'_, '_> {
    #[inline(never)]
    pub fn evaluate(&mut self, state: &State, lookup: &mut Lookup, scratch: &mut Scratch) {
        let Closing { program, dfa, depth, .. } = *self;
        self.ledger.restore_innermost();
        let mut polled = state.polled.of(&dfa.pools.polled);
        let mut posts = state.posts.of(&dfa.pools.posts);
        while let Some(Action::Derive(probe)) = polled.first().map(|action| action.unpack()) {
            self.derive(probe, lookup);
            polled = &polled[1..];
        }
        // A clause that gives the node a position marks facts on this same frame, which takes another turn.
        loop {
            let ledger = &mut *self.ledger;
            scratch.watchlist.gather(program, ledger.facts.load(program, depth, &mut scratch.loading));
            if !ledger.armed.is_empty() {
                scratch.watchlist.gather_armed(program, &mut ledger.armed, std::mem::take(&mut posts));
            }
            let (accepted, others) = scratch.watchlist.passing(program, &ledger.facts);
            ledger.accepted.add_all(accepted.iter().copied().map(Bits::of));
            for &action in others {
                self.act(action);
            }
            std::mem::take(&mut polled).iter().for_each(|&action| self.act_out_of_line(action));
            if !self.ledger.facts.has_any(depth) {
                break;
            }
        }
        self.ledger.armed.disarm(program, depth);
        self.ledger.facts.unload(&mut scratch.loading);
    }

    fn outcome(&mut self, value: DerivedId) -> Outcome {
        let Ledger { deriving, tallies, .. } = self.ledger;
        deriving.outcome(self.program, value, (tallies, self.stamp), self.tree.as_deref_mut())
    }

    fn number(&mut self, value: DerivedId) -> f64 {
        let outcome = self.outcome(value);
        self.ledger.deriving.number(outcome)
    }

    /// Marks the facts of a probe on a derived value.
    #[inline(never)]
    fn derive(&mut self, probe: ProbeId, lookup: &mut Lookup) {
        let needed = self.program.prerequisites.get(probe);
        let matters =
            needed.is_empty() || self.ledger.facts.singles(self.depth).iter().any(|fact| needed.contains(fact));
        let value = match self.program.probes[probe].source {
            source if !matters => return self.show_to_screens(source),
            Probed::Derived(value) => value,
            Probed::EveryDerived(value) => return self.summarise(probe, value),
            Probed::Instances(template) => return self.find_instances(template),
            _ => return,
        };
        let facts = match self.outcome(value) {
            Outcome::Number(number) => lookup.facts_of_number(self.program, probe, number),
            Outcome::Text(start, end) => {
                lookup.facts_of_text(self.program, probe, self.ledger.deriving.text(start, end))
            }
            Outcome::Failed => &[],
        };
        if !facts.is_empty() {
            self.ledger.facts.mark_each(self.depth, facts);
        }
    }

    /// Computes the standing values of a probe that is passed over, if the screens of newer layers rely on them.
    fn show_to_screens(&mut self, source: Probed) {
        match source {
            _ if self.ledger.deriving.log.is_none() => {}
            Probed::Derived(value) => _ = self.outcome(value),
            Probed::Instances(id) => {
                let template = self.program.templates[id].iter();
                template.flat_map(|it| it.numbers.iter().chain(&it.text)).for_each(|&input| _ = self.outcome(input));
            }
            _ => {}
        }
    }

    /// Marks the facts of the instances that may hold. Where an input fails, its users are evaluated alone anyway.
    fn find_instances(&mut self, id: TemplateId) {
        let Some(template) = &self.program.templates[id] else { return };
        let mut readings = std::mem::take(&mut self.ledger.readings);
        readings.numbers.clear();
        readings.numbers.extend(template.numbers.iter().map(|&input| Range::of(self.number(input))));
        let text = template.text.map(|input| self.outcome(input));
        let Ledger { deriving, facts, .. } = &mut *self.ledger;
        let mut mark = |instance: usize| facts.mark(self.depth, template.facts[instance]);
        let text = if let Some(Outcome::Text(start, end)) = text { Some(deriving.text(start, end)) } else { None };
        template.instances.visit(text.into_iter(), &mut readings, &mut mark);
        self.ledger.readings = readings;
    }

    fn summarise(&mut self, probe: ProbeId, value: DerivedId) {
        let (program, number) = (self.program, self.number(value));
        self.ledger.for_anchors(self.dfa.with(program), program.probes[probe].anchor, self.depth, |ledger, anchor| {
            ledger.summarise(program, probe, anchor, number, Literal::NONE);
        });
    }

    #[inline(never)]
    fn act_out_of_line(&mut self, action: PackedAction) {
        self.act(action);
    }

    #[inline(always)]
    fn act(&mut self, action: PackedAction) {
        #[cfg(test)]
        crate::testing::work::count(1);

        let program = self.program;
        match action.unpack() {
            Action::Accept(subscription) => self.ledger.accepted.add_all([Bits::of(subscription)]),
            Action::MarkAt(fact, depth) => self.ledger.facts.mark(depth as usize, fact),
            Action::Fire(clause) => self.fire(program.outputs.get(clause)),
            Action::Ask(conditional) => {
                let conditional = program.conditionals[conditional];
                if self.holds(program.questions.get(conditional.question)) {
                    self.act_out_of_line(conditional.action);
                }
            }
            Action::Search(search) => self.search(search),
            Action::Compute(value) => _ = self.outcome(value),
            Action::Derive(_) => unreachable!("a state lists these first"),
        }
    }

    #[inline(never)]
    fn search(&mut self, search: SearchId) {
        let searches = &self.program.searches;
        let entries = searches.entries.get(search);
        let (first, second) = searches.readings[search];
        let first = self.read(first);
        if entries[0].keys[0] <= first {
            let second = second.map_or(0.0, |second| self.read(second));
            visit_passing(entries, [first, second], &mut |action| self.act(action));
        }
    }

    fn read(&mut self, reading: Reading) -> f64 {
        let (measure, is_below, is_negated) = match reading {
            Reading::Lacks(fact) => return f64::from(u8::from(!self.ledger.facts.has(fact))),
            Reading::Range { measure, is_below, is_negated } => (measure, is_below, is_negated),
        };
        let extremes = match measure {
            Measure::Probe(probe) => self.ledger.summaries.get(probe, self.stamp).map(|summary| summary.extremes()),
            Measure::Derived(value) => {
                Some(self.number(value)).filter(|number| !number.is_nan()).map(|only| (only, only))
            }
        };
        let (least, greatest) = extremes.unwrap_or((f64::INFINITY, f64::NEG_INFINITY));
        Reading::of_range(is_below, is_negated, least, greatest)
    }

    fn holds(&mut self, formula: &[Op]) -> bool {
        let summary = |probe| self.ledger.summaries.get(probe, self.stamp);
        match formula[0] {
            Op::Fact(fact) => self.ledger.facts.has(fact),
            Op::Compares(probe, comparison, bound) => {
                summary(probe).is_some_and(|summary| summary.compares(comparison, bound.get()))
            }
            Op::Differs(probe, literal) => summary(probe).is_some_and(|summary| summary.differs(literal)),
            Op::Computes(value, comparison, bound) => comparison.holds(self.number(value), bound.get()),
            Op::Passes(check) => {
                let (value, check) = &self.program.checks[check];
                self.passes(*value, check.get())
            }
            Op::Among(id) => {
                let deferred = &self.program.deferrals.deferred[id];
                let rows = self.ledger.rows.get(deferred.series, self.stamp);
                let holds = |row: &Row| self.program.deferrals.series[deferred.series].holds(&deferred.keys, row);
                rows.is_some_and(|rows| rows.any(holds)) || self.ledger.facts.has(deferred.fact)
            }
            Op::Not => !self.operand_holds(&formula[1..]),
            Op::All(_) => Op::operands(formula).all(|operand| self.operand_holds(operand)),
            Op::Any(_) => Op::operands(formula).any(|operand| self.operand_holds(operand)),
        }
    }

    /// Most operands are facts, which take no call.
    #[inline(always)]
    fn operand_holds(&mut self, operand: &[Op]) -> bool {
        if let Op::Fact(fact) = operand[0] { self.ledger.facts.has(fact) } else { self.holds(operand) }
    }

    #[inline(never)]
    fn passes(&mut self, value: DerivedId, check: Check<'_>) -> bool {
        match (self.outcome(value), check) {
            (Outcome::Text(start, end), _) => check.passes(self.ledger.deriving.text(start, end)),
            (Outcome::Number(number), Check::Number(comparison, bound)) => comparison.holds(number, bound),
            _ => false,
        }
    }

    fn fire(&mut self, outputs: &[Output]) {
        let tables = self.dfa.with(self.program);
        for output in outputs {
            match *output {
                Output::Accept(bits) => self.ledger.accepted.add_all([bits]),
                Output::Doubt(bits) => self.ledger.doubted.add_all([bits]),
                Output::Mark(mark) => self.ledger.mark(tables, mark.anchor, mark.fact, self.depth),
                Output::Number(probe) => {
                    if self.ledger.claim(probe, self.depth) {
                        self.ledger.number(self.program, probe);
                    }
                }
                Output::Feed(tally) => feed(tables, self.ledger, tally),
                Output::Row(series) => self.leave_row(series),
            }
        }
    }

    #[inline(never)]
    fn leave_row(&mut self, id: SeriesId) {
        let program = self.program;
        let series = &program.deferrals.series[id];
        let mut row = Row::default();
        row.iter_mut().zip(&series.readings).for_each(|(place, &reading)| *place = self.read(reading));
        let mut has_room = true;
        self.ledger.for_anchors(self.dfa.with(program), series.anchor, self.depth, |ledger, anchor| {
            has_room &= ledger.rows.entry(id, anchor, &ledger.frames.stamps).0.add(row);
        });
        if !has_room {
            self.search(program.overflows[id]);
        }
    }
}

/// Adds the innermost node, at which a stage's clause holds, to the tallies of its anchors.
#[inline(never)]
fn feed(tables: Tables<'_>, ledger: &mut Ledger, id: TallyId) {
    let depth = ledger.frames.depth();
    let stamp = ledger.frames.stamps[depth];
    if std::mem::replace(&mut ledger.tallies.last_fed_by[id], stamp) == stamp {
        return;
    }
    let tally = &tables.program.tallies[id];
    // The inner cell is taken out while the outer ones change, and put back for other tallies.
    let inner =
        tally.inner.map(|inner| std::mem::take(ledger.tallies.cells.entry(inner, depth, &ledger.frames.stamps).0));
    let sample = inner.as_ref().map_or(Sample::own(stamp, 1.0, ""), Sample::gathered);
    ledger.for_anchors(tables, tally.anchor, depth, |ledger, anchor| {
        ledger.tallies.add(id, tally, &mut ledger.frames, anchor, sample);
    });
    if let Some((inner, cell)) = tally.inner.zip(inner) {
        *ledger.tallies.cells.entry(inner, depth, &ledger.frames.stamps).0 = cell;
    }
}
