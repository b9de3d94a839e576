//! Evaluating what the join leaves over, on a projection of each document that holds only its candidates.

use super::items::{Item, begins, sorted, within};
use super::join::Join;
use super::projection::Projection;
use super::twig::{Input, Residual};
use crate::store::database::Label;
use crate::store::error::{Result, StoreError, damaged};
use crate::store::schema::Schema;
use crate::tree::{Evaluated, Evaluator, Value};
use std::rc::Rc;

/// A residual's inputs in all the documents of a join.
pub(super) struct Candidates {
    pub inputs: Vec<Vec<Item>>,
    /// The nodes that must be parsed with all that is inside them.
    anchors: Vec<Item>,
}

impl Join<'_, '_> {
    pub fn candidates(&mut self, residual: &Residual<'_>, documents: &[Item], contexts: &[Item]) -> Result<Candidates> {
        let mut inputs = Vec::new();
        let mut anchors = Vec::new();
        for input in &residual.inputs {
            inputs.push(match input {
                Input::Contexts => contexts.to_vec(),
                Input::Nodes(route) | Input::Count(route) => self.follow(route, documents.to_vec())?,
            });
            if !matches!(input, Input::Count(_)) {
                anchors.extend(&inputs[inputs.len() - 1]);
            }
        }
        anchors = sorted(anchors);
        for _ in 0..residual.climb.unwrap_or(0) {
            let mut parents = self.parents(&anchors)?;
            parents.extend(anchors.into_iter().filter(|anchor| anchor.path == Schema::DOCUMENT));
            anchors = sorted(parents);
        }
        Ok(Candidates { inputs, anchors: if residual.climb.is_some() { anchors } else { documents.to_vec() } })
    }

    /// Gives `finish` an evaluator with the residual's inputs in one document.
    pub fn on_candidates<T>(
        &mut self,
        residual: &Residual<'_>,
        candidates: &Candidates,
        document: Item,
        finish: impl for<'t> FnOnce(&mut Evaluator<'t>, &'t crate::xpath::Expr, &Projection<'_>) -> Evaluated<T>,
    ) -> Result<Evaluated<T>> {
        let projection = self.nodes.project(document, within(&candidates.anchors, document))?;
        let mut inputs = Vec::new();
        for (input, items) in residual.inputs.iter().zip(&candidates.inputs) {
            let items = within(items, document);
            inputs.push(match input {
                Input::Count(_) => Value::Number(items.len() as f64),
                _ => {
                    let nodes = items.iter().map(|&item| projection.node(item)).collect::<Option<Vec<_>>>();
                    Value::Nodes(Rc::new(sorted(
                        nodes.ok_or_else(|| damaged("a subtree lacks a node that the index names"))?,
                    )))
                }
            });
        }
        let mut evaluator = Evaluator::new(projection.tree, self.limits);
        evaluator.inputs = &inputs;
        Ok(finish(&mut evaluator, &residual.recipe, &projection))
    }

    /// With its contexts as an input, the recipe selects those that pass. Without, it decides for all at once.
    pub fn keep_by_residual(&mut self, residual: &Residual<'_>, items: Vec<Item>) -> Result<Vec<Item>> {
        let labels: Vec<Label> = begins(&items);
        let documents = self.documents_of(&labels);
        let candidates = self.candidates(residual, &documents, &items)?;
        let has_contexts = residual.inputs.iter().any(|input| matches!(input, Input::Contexts));
        let mut kept = Vec::new();
        for document in documents {
            let own = within(&items, document).iter();
            let evaluated = self.on_candidates(residual, &candidates, document, |evaluator, recipe, projection| {
                match evaluator.evaluate(recipe)? {
                    Value::Nodes(passing) if has_contexts => kept.extend(own.filter(|&&item| {
                        projection.node(item).is_some_and(|node| passing.binary_search(&node).is_ok())
                    })),
                    verdict => kept.extend(own.filter(|_| verdict.is_true())),
                }
                Ok(())
            });
            evaluated?.map_err(|why| StoreError::Query(why.to_string()))?;
        }
        Ok(kept)
    }
}
