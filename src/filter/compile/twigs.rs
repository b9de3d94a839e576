//! Merging conditions into shared nodes, facts and edges.

use super::formulas::Formulas;
use super::groups::Groups;
use super::literals::{LiteralFacts, Ranks};
use super::nfa::{Anchor, Nfa, NfaId};
use super::program::{
    ALWAYS, Bits, Edge, EdgeId, Fact, Mark, NodeId, Op, Output, Program, Source, WATCHERS_AT_ONCE, Watcher,
};
use super::values::{Literal, Values, literal_bit};
use super::waking::{Evidence, Waking};
use crate::filter::plan::{Check, Condition, Property, Test};
use crate::xpath::Comparison;
use hashbrown::HashMap;

#[derive(Default)]
pub(crate) struct Compiler {
    nfa: Nfa,
    values: Values,
    subscription_count: usize,
    accepts: Vec<(NfaId, Bits)>,
    marks: Vec<(NfaId, Mark)>,
    edges_at: Vec<(NfaId, EdgeId)>,
    edges: Vec<Edge>,
    /// Each node's formula, tagged with its state.
    nodes: Formulas,
    outputs: Vec<(NodeId, Output)>,
    /// By fact.
    evidence: Vec<Evidence>,
    edge_ids: HashMap<(NfaId, NfaId, Source, u32), EdgeId>,
    path_facts: HashMap<(NfaId, NfaId), Fact>,
    node_facts: HashMap<(NfaId, NodeId), Fact>,
    literal_facts: HashMap<(EdgeId, Literal), Fact>,
    pattern_facts: HashMap<(EdgeId, Box<str>), Fact>,
    /// The formulas being written, one inside another.
    ops: Vec<Op>,
}

impl Compiler {
    /// Adds the next subscription, whose condition is on the document node.
    pub fn add(&mut self, condition: &Condition<'_>) {
        let bits = Bits::of(self.subscription_count as u32);
        self.subscription_count += 1;
        self.accept(Nfa::DOCUMENT, condition, bits);
    }

    fn accept(&mut self, state: NfaId, condition: &Condition<'_>, bits: Bits) {
        match condition {
            Condition::Constant(false) => {}
            Condition::Constant(true) => self.accepts.push((state, bits)),
            Condition::Any(parts) => parts.iter().for_each(|part| self.accept(state, part, bits)),
            Condition::Reach(hops, inner) if !matches!(**inner, Condition::Has(..)) => {
                let end = self.nfa.walk(state, hops);
                self.accept(end, inner, bits);
            }
            _ => {
                let node = self.node(state, condition);
                self.outputs.push((node, Output::Accept(bits)));
            }
        }
    }

    fn node(&mut self, state: NfaId, condition: &Condition<'_>) -> NodeId {
        let start = self.ops.len();
        self.write(state, condition);
        let node = self.nodes.intern(state, &self.ops[start..]);
        self.ops.truncate(start);
        node
    }

    /// Appends the formula for `condition` at a node on `state`.
    fn write(&mut self, state: NfaId, condition: &Condition<'_>) {
        let op = match condition {
            Condition::All(parts) | Condition::Any(parts) => {
                let at = self.ops.len();
                self.ops.push(Op::Not);
                parts.iter().for_each(|part| self.write(state, part));
                let operands = &mut self.ops[at + 1..];
                let length = operands.len() as u32;
                // In a fixed order, `[a][b]` and `[b][a]` are one node.
                if operands.len() == parts.len() {
                    operands.sort_unstable();
                }
                self.ops[at] = if matches!(condition, Condition::All(_)) { Op::All(length) } else { Op::Any(length) };
                return;
            }
            Condition::Not(inner) => {
                self.ops.push(Op::Not);
                return self.write(state, inner);
            }
            Condition::Constant(true) | Condition::Selected => Op::All(0),
            Condition::Constant(false) => Op::Any(0),
            Condition::Has(property, test) => self.test(state, state, Source::Every(*property), test),
            Condition::First(hops, test) => {
                let end = self.nfa.walk(state, hops);
                self.test(state, end, Source::FirstValue, test)
            }
            Condition::Position(among, comparison, number) => {
                let source = if **among == Condition::ALWAYS {
                    Source::Position
                } else {
                    Source::PositionAmong(self.node(state, among))
                };
                self.test(state, state, source, &Test::plain(Check::Number(*comparison, *number)))
            }
            Condition::Reach(hops, inner) => {
                let end = self.nfa.walk(state, hops);
                match &**inner {
                    Condition::Constant(true) => Op::Fact(self.path_fact(state, end)),
                    Condition::Has(Property::Value, test) => {
                        self.test(state, end, Source::Every(Property::Value), test)
                    }
                    inner => Op::Fact(self.node_fact(state, end, inner)),
                }
            }
            Condition::IsElement | Condition::Above(..) => unreachable!("resolved while the plan was made"),
        };
        self.ops.push(op);
    }

    fn path_fact(&mut self, start: NfaId, end: NfaId) -> Fact {
        *self.path_facts.entry((start, end)).or_insert_with(|| {
            let fact = new_fact(&mut self.evidence, Evidence::Path);
            self.marks.push((end, Mark { fact, anchor: self.nfa.anchor(start, end) }));
            fact
        })
    }

    fn node_fact(&mut self, start: NfaId, end: NfaId, condition: &Condition<'_>) -> Fact {
        let node = self.node(end, condition);
        *self.node_facts.entry((start, node)).or_insert_with(|| {
            let fact = new_fact(&mut self.evidence, Evidence::Node(node));
            self.outputs.push((node, Output::Mark(Mark { fact, anchor: self.nfa.anchor(start, end) })));
            fact
        })
    }

    fn edge(&mut self, start: NfaId, end: NfaId, source: Source, view: u32) -> EdgeId {
        *self.edge_ids.entry((start, end, source, view)).or_insert_with(|| {
            let id = self.edges.len() as EdgeId;
            match source {
                Source::PositionAmong(node) => self.outputs.push((node, Output::Count(id))),
                _ => self.edges_at.push((end, id)),
            }
            let (anchor, is_own_attribute) =
                (self.nfa.anchor(start, end), self.nfa.owner_of_attribute(end) == Some(start));
            self.edges.push(Edge {
                anchor,
                source,
                view,
                is_own_attribute,
                is_on_itself: start == end,
                literal_bits: 0,
                ranks: Ranks::default(),
                kinds: 0,
            });
            id
        })
    }

    fn test(&mut self, start: NfaId, end: NfaId, source: Source, test: &Test<'_>) -> Op {
        let view = self.values.view_id(&test.view);
        let id = self.edge(start, end, source, view);
        let (edge, view) = (&mut self.edges[id as usize], &mut self.values.views[view as usize]);
        if let Check::Equals(text)
        | Check::Differs(text)
        | Check::Contains(text)
        | Check::StartsWith(text)
        | Check::EndsWith(text) = test.check
        {
            self.values.longest_literal = self.values.longest_literal.max(text.len());
        }
        let (kind, literal) = match test.check {
            Check::Equals(text) => (Edge::STRINGS, view.add_string(text)),
            Check::Number(Comparison::Equal, number) => (Edge::NUMBERS, view.add_number(number)),
            Check::StartsWith(text) => (Edge::PREFIXES, view.add_prefix(text)),
            Check::EndsWith(text) => (Edge::SUFFIXES, view.add_suffix(text)),
            Check::Contains(text) => (Edge::KEYWORDS, view.add_keyword(text.as_bytes())),
            Check::Differs(text) => {
                edge.kinds |= Edge::STRING_SUMMARY;
                return Op::Differs(id, view.add_string(text));
            }
            Check::Number(comparison, number) => {
                edge.kinds |= Edge::NUMBER_SUMMARY;
                return Op::Compares(id, comparison, number.to_bits());
            }
            Check::Matches(pattern) => {
                return Op::Fact(*self.pattern_facts.entry((id, pattern.source().into())).or_insert_with(|| {
                    let fact = new_fact(&mut self.evidence, Evidence::Keyword(id));
                    self.values.add_pattern(id, edge, pattern, fact);
                    fact
                }));
            }
        };
        edge.kinds |= kind;
        edge.literal_bits |= literal_bit(literal);
        let evidence = if kind == Edge::KEYWORDS { Evidence::Keyword(id) } else { Evidence::Value(id) };
        Op::Fact(*self.literal_facts.entry((id, literal)).or_insert_with(|| new_fact(&mut self.evidence, evidence)))
    }

    /// Numbers the facts anew, so that the path facts which one element establishes tend to share
    /// words of the bitmap: those whose paths end alike become neighbours. So do each edge's literals.
    fn cluster_facts(&mut self) {
        self.marks.sort_by_cached_key(|&(end, mark)| {
            let [last, before @ ..] = self.nfa.last_labels(end);
            (last, mark.anchor.min(Anchor::Loose(0)), before)
        });
        let mut literals: Vec<_> = std::mem::take(&mut self.literal_facts).into_iter().collect();
        literals.sort_unstable();
        let of_nodes =
            (0..self.evidence.len() as Fact).filter(|&fact| matches!(self.evidence[fact as usize], Evidence::Node(_)));
        let (of_paths, of_literals) =
            (self.marks.iter().map(|(_, mark)| mark.fact), literals.iter().map(|pair| pair.1));
        let order: Vec<Fact> =
            of_paths.chain(of_nodes).chain(of_literals).chain(self.pattern_facts.values().copied()).collect();
        let mut numbers = vec![0; order.len()];
        order.iter().zip(ALWAYS + 1..).for_each(|(&fact, number)| numbers[fact as usize] = number);
        self.evidence =
            [Evidence::Path].into_iter().chain(order.iter().map(|&fact| self.evidence[fact as usize])).collect();
        let in_outputs = self
            .outputs
            .iter_mut()
            .filter_map(|(_, output)| if let Output::Mark(mark) = output { Some(mark) } else { None });
        let in_marks = self.marks.iter_mut().map(|(_, mark)| mark).chain(in_outputs).map(|mark| &mut mark.fact);
        let in_values = self.values.facts_mut().chain(literals.iter_mut().map(|pair| &mut pair.1));
        in_marks.chain(self.nodes.facts_mut()).chain(in_values).for_each(|fact| *fact = numbers[*fact as usize]);
        self.values.facts = LiteralFacts::new(&literals, &mut self.edges);
    }

    pub fn finish(mut self) -> Program {
        self.cluster_facts();
        let Compiler { nfa, mut values, edges, evidence, .. } = self;
        drop((self.edge_ids, self.path_facts, self.node_facts));
        values.finish();
        let (formulas, node_states) = self.nodes.finish();
        let outputs = Groups::new(formulas.len(), self.outputs);
        let waking = Waking::choose(&formulas, &outputs, &evidence, &edges, |node| {
            nfa.owner_of_attribute(node_states[node as usize]).is_some()
        });
        drop(formulas);
        let polled = waking.polled.iter().map(|&(node, due)| (node_states[node as usize], due)).collect();
        let mut places = HashMap::new();
        let mut place_of = |node: NodeId| {
            let fresh = places.len() as u32;
            *places.entry(node_states[node as usize]).or_insert(fresh)
        };
        let arm_places =
            Groups::new(evidence.len(), waking.arms.iter().map(|&(gate, node, _)| (gate, place_of(node))).collect());
        Program {
            subscription_count: self.subscription_count,
            accepts: merged(nfa.len(), self.accepts),
            marks: Groups::new(nfa.len(), self.marks),
            edges_at: Groups::new(nfa.len(), self.edges_at),
            polled: Groups::new(nfa.len(), polled),
            exact_edges: (0..).zip(&edges).map(|(id, edge)| values.facts.exact_edge(id, edge)).collect(),
            dues: waking.dues,
            questions: waking.questions.finish().0,
            watched: bitmap(evidence.len(), waking.watchers.iter().map(|watcher| watcher.0)),
            gates: bitmap(evidence.len(), waking.arms.iter().map(|arm| arm.0)),
            arms: Groups::new(evidence.len(), waking.arms.iter().map(|&(gate, _, watcher)| (gate, watcher)).collect()),
            arm_places: arm_places.items().to_vec(),
            place_count: places.len(),
            places: Groups::new(nfa.len(), places.into_iter().collect()),
            watchers: Groups::new(evidence.len(), waking.watchers).followed_by(&[Watcher::default(); WATCHERS_AT_ONCE]),
            intervals: super::intervals::Intervals::new(edges.len(), waking.intervals),
            nfa,
            edges,
            values,
            outputs,
        }
    }
}

fn bitmap(size: usize, members: impl Iterator<Item = u32>) -> Vec<u32> {
    let mut words = vec![0; size.div_ceil(32)];
    members.map(Bits::of).for_each(|bits| words[bits.word as usize] |= bits.mask);
    words
}

fn new_fact(all: &mut Vec<Evidence>, evidence: Evidence) -> Fact {
    all.push(evidence);
    all.len() as Fact - 1
}

/// Joins each state's subscriptions that share a word.
fn merged(state_count: usize, mut accepts: Vec<(NfaId, Bits)>) -> Groups<Bits> {
    accepts.sort_unstable_by_key(|(state, bits)| (*state, bits.word));
    accepts.dedup_by(|later, earlier| {
        let is_same = (later.0, later.1.word) == (earlier.0, earlier.1.word);
        earlier.1.mask |= if is_same { later.1.mask } else { 0 };
        is_same
    });
    Groups::new(state_count, accepts)
}
