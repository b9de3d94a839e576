//! Questions whose answer can be known although a part of them raises an error.
//!
//! XPath 3.1 leaves the order of evaluation open, so `a or b` may be true or an error if only `a`
//! raises one. The shared pass has no order at all. So that it can agree with the evaluator, both
//! follow one rule, which is Kleene's logic: an error counts only if the answer depends on it.

use super::document::Node;
use super::error::EvaluationError;
use super::evaluate::{Context, Evaluated, Evaluator};
use super::value::{Item, Value};
use crate::xpath::form::Form;
use crate::xpath::{Expr, Path, Raised, Start, split_after_positions};
use hashbrown::HashMap;

/// Looks for one case that holds, and remembers the first that raised an error.
#[derive(Default)]
pub(super) struct Search(Option<Raised>);

impl Search {
    /// Whether this case ends the search. A limit does so at once, as an error.
    #[inline]
    pub fn is_ended_by(&mut self, case: Evaluated<bool>) -> Evaluated<bool> {
        match case {
            Err(EvaluationError::Raised(error)) => {
                self.0.get_or_insert(error);
                Ok(false)
            }
            other => other,
        }
    }

    /// The answer, if no case held.
    #[inline]
    pub fn in_vain(self) -> Evaluated<bool> {
        self.0.map_or(Ok(false), |error| Err(error.into()))
    }
}

/// Nodes, each with the error that leaves open whether it belongs, if there is one.
type Candidates = Vec<(Node, Option<Raised>)>;

pub(super) type Test<'a, 't> = &'a mut dyn FnMut(&mut Evaluator<'t>, Item<'t>) -> Evaluated<bool>;

impl<'t> Evaluator<'t> {
    /// Whether some item of `expr` passes the test.
    pub(super) fn any_item(&mut self, expr: &'t Expr, context: Context, test: Test<'_, 't>) -> Evaluated<bool> {
        match self.value(expr, context) {
            Err(EvaluationError::Raised(error)) => self.any_despite(error, expr, context, test),
            value => self.any_of(&value?, test),
        }
    }

    pub(super) fn any_of(&mut self, value: &Value<'t>, test: Test<'_, 't>) -> Evaluated<bool> {
        let mut search = Search::default();
        for item in value.items() {
            self.spend(1)?;
            if search.is_ended_by(test(self, item))? {
                return Ok(true);
            }
        }
        search.in_vain()
    }

    /// Whether some item of `expr` passes, if evaluating it as a whole has raised `error`.
    #[cold]
    pub(super) fn any_despite(
        &mut self,
        error: Raised,
        expr: &'t Expr,
        context: Context,
        test: Test<'_, 't>,
    ) -> Evaluated<bool> {
        let mut search = Search::default();
        match expr {
            Expr::Shared(shared) => return self.any_despite(error, &shared.expr, context, test),
            Expr::Form(Form::Slash | Form::Map, parts)
                if parts[0].is_nodes() && !parts[1].uses_position() && parts[1].is_atomic() =>
            {
                return self.any_item(&parts[0], context, &mut |evaluator, item| {
                    evaluator.in_focus(item, 1, 1, |evaluator, context| evaluator.any_item(&parts[1], context, test))
                });
            }
            Expr::Path(_) | Expr::Union(_) => {
                for (node, doubt) in self.candidates_of(expr, context, &mut search)? {
                    let passes = test(self, Item::Node(node));
                    let verdict = match (passes, doubt) {
                        (Ok(true), Some(doubt)) => Err(doubt.into()),
                        (passes, _) => passes,
                    };
                    if search.is_ended_by(verdict)? {
                        return Ok(true);
                    }
                }
            }
            _ => return Err(error.into()),
        }
        search.in_vain()
    }

    /// The node of `expr` at [one position](super::paths::one_position), if `error` is only about nodes beyond it.
    #[cold]
    pub(super) fn nth_despite(
        &mut self,
        error: Raised,
        expr: &'t Expr,
        context: Context,
        (is_from_the_end, position): (bool, usize),
    ) -> Evaluated<Node> {
        let mut search = Search::default();
        let mut all = self.candidates_of(expr, context, &mut search)?;
        search.in_vain()?;
        all.sort_by_key(|(node, doubt)| (*node, doubt.is_some()));
        all.dedup_by_key(|candidate| candidate.0);
        if is_from_the_end {
            all.reverse();
        }
        let sure = all.iter().map_while(|(node, doubt)| doubt.is_none().then_some(*node)).nth(position - 1);
        sure.ok_or_else(|| error.into())
    }

    /// The nodes that `expr` has or may have. An error that leaves even those unknown goes to `search`.
    fn candidates_of(&mut self, expr: &'t Expr, context: Context, search: &mut Search) -> Evaluated<Candidates> {
        let found = match expr {
            Expr::Shared(shared) => self.candidates_of(&shared.expr, context, search),
            Expr::Path(path) => self.candidates(path, context, search),
            Expr::Union(parts) => {
                let each = parts.iter().map(|part| self.candidates_of(part, context, search));
                each.collect::<Evaluated<Vec<_>>>().map(|each| each.concat())
            }
            _ => self.nodes(expr, context).map(|nodes| nodes.iter().map(|&node| (node, None)).collect()),
        };
        found.or_else(|error| search.is_ended_by(Err(error)).map(|_| Vec::new()))
    }

    fn candidates(&mut self, path: &'t Path, context: Context, search: &mut Search) -> Evaluated<Candidates> {
        let mut nodes: Candidates = match &path.start {
            Start::Filtered(inner, predicates) if !predicates.iter().any(Expr::is_positional) => {
                let found = self.candidates_of(inner, context, search)?;
                self.keep_possible(found, predicates)?
            }
            start => self.start(start, context)?.into_iter().map(|node| (node, None)).collect(),
        };
        for step in &path.steps {
            let (counting, later) = split_after_positions(&step.predicates);
            let mut next: HashMap<Node, Option<Raised>> = HashMap::new();
            for (from, doubt) in nodes {
                match self.step(vec![from], &step.to, counting, usize::MAX) {
                    Ok(found) => {
                        self.spend_on_items(found.len())?;
                        for node in found {
                            let known = next.entry(node).or_insert_with(|| doubt.clone());
                            known.take_if(|_| doubt.is_none());
                        }
                    }
                    Err(error) => _ = search.is_ended_by(Err(error))?,
                }
            }
            let mut next: Candidates = next.into_iter().collect();
            next.sort_unstable_by_key(|candidate| candidate.0);
            nodes = self.keep_possible(next, later)?;
        }
        Ok(nodes)
    }

    /// Drops the nodes of which some predicate is false. None counts positions.
    fn keep_possible(&mut self, nodes: Candidates, predicates: &'t [Expr]) -> Evaluated<Candidates> {
        let mut kept = Vec::new();
        for (node, doubt) in nodes {
            match self.all_true(predicates, Context::at(node)) {
                Ok(holds) => kept.extend(holds.then_some((node, doubt))),
                Err(EvaluationError::Raised(error)) => kept.push((node, doubt.or(Some(error)))),
                Err(limit) => return Err(limit),
            }
        }
        Ok(kept)
    }

    pub(super) fn all_true(&mut self, parts: &'t [Expr], context: Context) -> Evaluated<bool> {
        self.any_with_truth(false, parts, context).map(|has_false| !has_false)
    }

    /// Whether some part's truth is `wanted`.
    pub(super) fn any_with_truth(&mut self, wanted: bool, parts: &'t [Expr], context: Context) -> Evaluated<bool> {
        let mut search = Search::default();
        for part in parts {
            if search.is_ended_by(self.truth(part, context).map(|truth| truth == wanted))? {
                return Ok(true);
            }
        }
        search.in_vain()
    }
}
