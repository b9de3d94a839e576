//! Matching a whole twig against the XPFS tree, which turns names into path ids and discards the
//! paths on which its branches cannot fit together.

use super::StepReport;
use crate::plan::{Check, Condition, Hop, HopKind, Plan, Property, Reduced, Test};
use crate::store::schema::{PathId, PathNode, Schema};
use crate::tree::namespace_hint;

/// Everything that walks a twig recurses, and each step holds a set of paths.
const LARGEST: usize = 400;
const PATHS_SHOWN: usize = 12;

/// By path id.
type PathSet = Vec<bool>;

pub(super) enum Twig<'e> {
    Constant(bool),
    All(Vec<Twig<'e>>),
    Any(Vec<Twig<'e>>),
    Not(Box<Twig<'e>>),
    Down(Step, Box<Twig<'e>>),
    /// The first node on the step, which has child edges only, passes.
    First(Step, Test<'e>),
    Value(Test<'e>),
    /// A test on the node's name, already decided for each path.
    OnPaths(PathSet),
    Selected,
}

/// Some hops as one join: the path ids at their end say the rest.
pub(super) struct Step {
    /// Into the report's steps.
    pub number: usize,
    pub paths: Vec<PathId>,
    /// How much deeper its nodes are than the context, exactly or at least.
    pub distance: u32,
    pub is_exact_distance: bool,
}

pub(super) struct Fitted<'e> {
    pub twig: Twig<'e>,
    /// If not, the twig is a guard on documents and selects nothing.
    pub is_exact: bool,
    pub steps: Vec<StepReport>,
    pub hint: Option<String>,
}

impl Twig<'_> {
    pub fn selects(&self) -> bool {
        match self {
            Twig::Selected => true,
            Twig::All(parts) | Twig::Any(parts) => parts.iter().any(Twig::selects),
            Twig::Down(_, inner) => inner.selects(),
            _ => false,
        }
    }
}

impl<'e> Fitted<'e> {
    pub fn of(xpath: &'e Reduced<'_>, schema: &Schema) -> Fitted<'e> {
        let selection = Plan::selection(xpath).filter(|condition| condition.size() <= LARGEST);
        let exact = selection.map(|condition| Fitter::fit(&condition, schema)).filter(|fitted| fitted.is_exact);
        exact.unwrap_or_else(|| {
            let guard =
                Some(Plan::literal_guard(xpath)).filter(|guard| guard.size() <= LARGEST).unwrap_or(Condition::ALWAYS);
            Fitted { is_exact: false, ..Fitter::fit(&guard, schema) }
        })
    }
}

struct Fitter<'s> {
    schema: &'s Schema,
    is_exact: bool,
    steps: Vec<StepReport>,
    hint: Option<String>,
}

fn both(a: &[bool], b: &[bool]) -> PathSet {
    a.iter().zip(b).map(|(a, b)| a & b).collect()
}

impl Fitter<'_> {
    fn fit<'e>(condition: &Condition<'e>, schema: &Schema) -> Fitted<'e> {
        let mut fitter = Fitter { schema, is_exact: true, steps: Vec::new(), hint: None };
        let document: PathSet = (0..schema.paths.len()).map(|id| id == 0).collect();
        let (mut twig, possible) = fitter.build(condition, &document, true);
        fitter.narrow(&mut twig, &possible);
        Fitted {
            twig: if possible[0] { twig } else { Twig::Constant(false) },
            is_exact: fitter.is_exact,
            steps: fitter.steps,
            hint: fitter.hint,
        }
    }

    /// The twig, and those of the `from` paths on which it can hold.
    fn build<'e>(&mut self, condition: &Condition<'e>, from: &PathSet, is_positive: bool) -> (Twig<'e>, PathSet) {
        let constant = |value| (Twig::Constant(value), from.iter().map(|is_in| is_in & value).collect());
        match condition {
            Condition::Constant(value) => constant(*value),
            Condition::Selected if !from[0] => (Twig::Selected, from.clone()),
            Condition::All(parts) | Condition::Any(parts) => {
                let is_all = matches!(condition, Condition::All(_));
                let (parts, sets): (Vec<_>, Vec<_>) =
                    parts.iter().map(|part| self.build(part, from, is_positive)).unzip();
                let holds =
                    |id: usize| if is_all { sets.iter().all(|set| set[id]) } else { sets.iter().any(|set| set[id]) };
                (if is_all { Twig::All(parts) } else { Twig::Any(parts) }, (0..from.len()).map(holds).collect())
            }
            Condition::Not(inner) => (Twig::Not(Box::new(self.build(inner, from, !is_positive).0)), from.clone()),
            Condition::Has(Property::Value, test) => (Twig::Value(test.clone()), from.clone()),
            Condition::Has(property, test) => {
                let passing = self.schema.paths.iter().zip(from).map(|(path, is_in)| {
                    *is_in
                        && test.passes(match property {
                            Property::LocalName => path.local(),
                            Property::Namespace => &path.namespace,
                            _ => &path.name,
                        })
                });
                let passing: PathSet = passing.collect();
                (Twig::OnPaths(passing.clone()), passing)
            }
            Condition::Reach(hops, inner) if hops.iter().all(|hop| hop.kind != HopKind::Text) => {
                self.down(hops, inner, from, is_positive)
            }
            Condition::First(hops, test) if hops.iter().all(|hop| hop.kind != HopKind::Text && !hop.descends) => {
                match self.down(hops, &Condition::ALWAYS, from, is_positive) {
                    (Twig::Down(step, _), possible) => (Twig::First(step, test.clone()), possible),
                    other => other,
                }
            }
            _ => {
                self.is_exact = false;
                match condition {
                    _ if !is_positive => constant(false),
                    Condition::Position(among, ..) => self.build(among, from, true),
                    Condition::First(hops, test) => self.build(
                        &Condition::Reach(hops.clone(), Box::new(Condition::Has(Property::Value, test.clone()))),
                        from,
                        true,
                    ),
                    Condition::Reach(hops, inner) => self.build(&above_text(hops, inner), from, true),
                    _ => constant(true),
                }
            }
        }
    }

    fn down<'e>(
        &mut self,
        hops: &[Hop<'e>],
        inner: &Condition<'e>,
        from: &PathSet,
        is_positive: bool,
    ) -> (Twig<'e>, PathSet) {
        // Below the document, a path id settles any number of `//`. Below an element that may
        // recur, the depth must say whose node it is, which it can only for one `//` at the start.
        let length = if from[0] { hops.len() } else { 1 + hops[1..].iter().take_while(|hop| !hop.descends).count() };
        let (piece, rest) = hops.split_at(length);
        let number = self.steps.len();
        self.steps.push(StepReport {
            step: Condition::Reach(piece.to_vec(), Box::new(Condition::ALWAYS)).to_string(),
            ..StepReport::default()
        });
        let reached = piece.iter().fold(from.clone(), |set, hop| self.after_hop(&set, hop));
        let (inner, ends) = if rest.is_empty() {
            self.build(inner, &reached, is_positive)
        } else {
            self.down(rest, inner, &reached, is_positive)
        };
        let paths = (0..).zip(&ends).filter(|path| *path.1).map(|path| path.0).collect();
        let step = Step {
            number,
            paths,
            distance: piece.len() as u32,
            is_exact_distance: piece.iter().all(|hop| !hop.descends),
        };
        let mut above = (0..step.distance).fold(ends, |set, _| self.parents(&set));
        if !step.is_exact_distance {
            (1..above.len()).rev().for_each(|id| above[self.schema.paths[id].parent as usize] |= above[id]);
        }
        (Twig::Down(step, Box::new(inner)), both(&above, from))
    }

    fn parents(&self, set: &[bool]) -> PathSet {
        let mut parents = vec![false; set.len()];
        (1..set.len()).for_each(|id| parents[self.schema.paths[id].parent as usize] |= set[id]);
        parents
    }

    /// The set with all that is below it, if `descends`.
    fn spread(&self, set: &[bool], descends: bool) -> PathSet {
        let mut all = set.to_vec();
        (1..if descends { all.len() } else { 0 }).for_each(|id| all[id] |= all[self.schema.paths[id].parent as usize]);
        all
    }

    fn after_hop(&mut self, from: &[bool], hop: &Hop<'_>) -> PathSet {
        let from = self.spread(from, hop.descends);
        let is_named = |(id, path): (usize, &PathNode)| {
            id > 0
                && from[path.parent as usize]
                && path.is_attribute == (hop.kind == HopKind::Attribute)
                && hop.local.is_none_or(|local| local == path.local())
        };
        let paths = || self.schema.paths.iter().enumerate();
        let reached: PathSet = paths()
            .map(|path| is_named(path) && hop.namespace.is_none_or(|namespace| namespace == path.1.namespace))
            .collect();
        if hop.kind == HopKind::Element && hop.namespace == Some("") && !reached.contains(&true) && self.hint.is_none()
        {
            self.hint =
                paths().find(|&path| is_named(path)).map(|(_, path)| namespace_hint(path.local(), &path.namespace));
        }
        reached
    }

    /// From the top down, drops the paths whose contexts turned out not to fit.
    fn narrow(&mut self, twig: &mut Twig<'_>, from: &PathSet) {
        let (step, inner) = match twig {
            Twig::All(parts) | Twig::Any(parts) => return parts.iter_mut().for_each(|part| self.narrow(part, from)),
            Twig::Not(inner) => return self.narrow(inner, from),
            Twig::Down(step, inner) => (step, Some(inner)),
            Twig::First(step, _) => (step, None),
            _ => return,
        };
        let (contexts, mut ends) = (self.spread(from, !step.is_exact_distance), vec![false; from.len()]);
        step.paths.retain(|&id| contexts[(0..step.distance).fold(id, |id, _| self.schema.path(id).parent) as usize]);
        step.paths.iter().for_each(|&id| ends[id as usize] = true);
        let report = &mut self.steps[step.number];
        report.path_count = step.paths.len();
        report.paths =
            step.paths.iter().take(PATHS_SHOWN).map(|&id| format!("{id} {}", self.schema.display(id))).collect();
        inner.into_iter().for_each(|inner| self.narrow(inner, &ends));
    }
}

/// What a path to a text node implies of the element above it.
fn above_text<'e>(hops: &[Hop<'e>], inner: &Condition<'e>) -> Condition<'e> {
    let at = hops.iter().position(|hop| hop.kind == HopKind::Text).unwrap_or_default();
    let implied = match inner {
        Condition::Has(Property::Value, Test { view, check: Check::Equals(text) | Check::Contains(text) })
            if view.is_empty() && !text.is_empty() && at > 0 =>
        {
            Condition::Has(Property::Value, Test::plain(Check::Contains(text)))
        }
        _ => Condition::ALWAYS,
    };
    if at == 0 { implied } else { Condition::Reach(hops[..at].to_vec(), Box::new(implied)) }
}
