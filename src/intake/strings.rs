//! An XPath of a recipe, whose strings are wanted.

use super::unreadable::Unreadable;
use crate::tree::{EvaluationError, Evaluator, Tree};
use crate::xpath::strings::trim;
use crate::xpath::{self, Expr};
use crate::{Document, Limits, RecipeDefaults, XPathError};
use std::sync::Arc;

#[derive(Clone, Debug)]
pub(crate) struct Strings {
    /// The option that gives it.
    name: &'static str,
    expr: Arc<Expr>,
}

impl Strings {
    pub fn parse(name: &'static str, xpath: &str, defaults: &RecipeDefaults) -> Result<Strings, XPathError> {
        let RecipeDefaults { version, namespaces, variables, .. } = defaults;
        let parsed = xpath::parse_as(*version, xpath, namespaces, variables, &Limits::default())?;
        Ok(Strings { name, expr: parsed.expr.into() })
    }

    /// Those that are not blank, without the blanks around them.
    pub fn of(&self, document: Document<'_>, limits: &Limits) -> Result<Vec<String>, Unreadable> {
        let tree = Tree::of(document, limits)?;
        let all = Evaluator::new(&tree, limits).strings_of_items(&self.expr).map_err(|error| match error {
            EvaluationError::Raised(_) => Unreadable::Unfit(format!("{} raises {error}", self.name)),
            _ => Unreadable::TooLarge(format!("{}: {error}", self.name)),
        })?;
        Ok(all.iter().map(|text| trim(text)).filter(|text| !text.is_empty()).map(str::to_owned).collect())
    }

    /// The same, of which there must be some.
    pub fn some_of(&self, document: Document<'_>, limits: &Limits) -> Result<Vec<String>, Unreadable> {
        let nothing = || Unreadable::Unfit(format!("{} selects nothing in it", self.name));
        Some(self.of(document, limits)?).filter(|all| !all.is_empty()).ok_or_else(nothing)
    }
}
