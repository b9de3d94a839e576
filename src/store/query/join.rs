//! Deciding twigs on sorted lists of nodes, a whole list at a time.

use super::StepReport;
use super::items::{Item, Weighted, has_between, marked, sorted, without};
use super::kin::Kin;
use super::lists::Lists;
use super::nodes::Nodes;
use super::twig::{Route, Twig};
use crate::Limits;
use crate::store::database::Label;
use crate::store::error::Result;
use crate::store::schema::{Cutting, Schema};
use std::ops::Range;
use std::rc::Rc;

/// One query on some labels of one run that were cut by one version. Lists of items are sorted.
pub(super) struct Join<'a, 's> {
    pub schema: &'s Schema,
    pub limits: &'s Limits,
    pub cutting: Rc<Cutting>,
    pub lists: &'a mut Lists<'s>,
    pub nodes: &'a mut Nodes<'s>,
    pub kin: &'a mut Kin<'s>,
    pub labels: Range<Label>,
    /// Those that the query looks at.
    pub documents: Vec<Item>,
    /// The nodes on which a predicate was left in doubt.
    pub doubted: Vec<Label>,
    pub steps: &'a mut [StepReport],
}

impl Join<'_, '_> {
    /// The items on which the twig holds.
    pub fn keep(&mut self, twig: &Twig<'_>, mut items: Vec<Item>) -> Result<Vec<Item>> {
        Ok(match twig {
            _ if items.is_empty() => items,
            Twig::Constant(true) => items,
            Twig::Constant(false) => Vec::new(),
            Twig::OnPaths(passing) => items.into_iter().filter(|item| passing[item.path as usize]).collect(),
            Twig::All(parts) => parts.iter().try_fold(items, |items, part| self.keep(part, items))?,
            Twig::Any(parts) => {
                let mut kept = Vec::new();
                for part in parts {
                    let holding = self.keep(part, items.clone())?;
                    items = without(items, &holding);
                    kept.extend(holding);
                }
                sorted(kept)
            }
            Twig::Not(inner) => {
                let holding = self.keep(inner, items.clone())?;
                without(items, &holding)
            }
            Twig::Doubted { sure, doubtful } => {
                let holding = self.keep(sure, items.clone())?;
                let in_doubt = self.keep(doubtful, without(items, &holding))?;
                self.doubted.extend(in_doubt.iter().map(|item| item.begin));
                holding
            }
            Twig::Exists(route) => self.counts(route, items, u64::max)?.items,
            Twig::Counts(formula, routes) => {
                let of_route = |route| Ok(self.counts(route, items.clone(), u64::saturating_add)?.of_each(&items));
                let counts = routes.iter().map(of_route).collect::<Result<Vec<_>>>()?;
                let mut variables = vec![0.0; routes.len()];
                let holds = |at: usize| {
                    variables.iter_mut().zip(&counts).for_each(|(variable, counts)| *variable = counts[at] as f64);
                    formula.holds(&variables)
                };
                let marks: Vec<bool> = (0..items.len()).map(holds).collect();
                marked(items, &marks)
            }
            Twig::Value(test) => self.keep_by_value(test, items)?,
            Twig::Words(term) => {
                let lists = self.lists.words_of(term)?;
                items.retain(|item| lists.iter().all(|labels| has_between(labels, item.begin, item.end)));
                items
            }
            Twig::Equal { own, other } => self.keep_by_equal_values(own, other, items)?,
            Twig::Computed(recipe, routes) => self.keep_by_recipe(recipe, routes, items)?,
            Twig::Residual(residual) => self.keep_by_residual(residual, items)?,
        })
    }

    /// The contexts from which the route leads anywhere, each with a 1 for each of its nodes, combined.
    fn counts(&mut self, route: &Route<'_>, contexts: Vec<Item>, combine: fn(u64, u64) -> u64) -> Result<Weighted> {
        let (stages, ends) = self.walk(route, contexts)?;
        Ok(self.gather(route, &stages, Weighted::ones(ends), combine))
    }
}
