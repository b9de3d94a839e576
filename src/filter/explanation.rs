//! The library's face of `explain`.

use super::explain::{PlanSummary, Trial};
use crate::input::{Format, ReadOptions};
use crate::tree::Tree;
use crate::xpath::{Parsed, Warning};
use crate::{DocumentError, Limits, Subscription, SubscriptionError};
use std::fmt;

/// How a subscription would run. It displays as `twigcast explain` prints it.
///
/// ```
/// use twigcast::{Explanation, Limits, Subscription};
///
/// let large = Subscription::new("large", "/order[sum(line) > 9]");
/// let explanation = Explanation::of(&large, &Limits::default())?;
/// assert_eq!(explanation.plan(), "twig");
/// assert!(!explanation.try_on(b"<order><line>4</line></order>")?.is_match());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Explanation {
    summary: PlanSummary,
    xpath: String,
    parsed: Parsed,
    limits: Limits,
}

impl Explanation {
    /// Plans the subscription's XPath, which must be valid.
    pub fn of(subscription: &Subscription, limits: &Limits) -> Result<Explanation, SubscriptionError> {
        let Subscription { id, xpath, version, .. } = subscription;
        let parsed = subscription.parse(limits).map_err(|error| SubscriptionError::in_xpath(id, error))?;
        Ok(Explanation {
            summary: PlanSummary::of(&parsed, *version, limits),
            xpath: xpath.clone(),
            parsed,
            limits: limits.clone(),
        })
    }

    /// `"path"`, `"twig"` or `"general"`, from the cheapest to the dearest.
    pub fn plan(&self) -> &str {
        self.summary.plan
    }

    /// What is computed once for all the subscriptions that have it, in words.
    pub fn shared(&self) -> &[String] {
        &self.summary.shared
    }

    /// What is done for this subscription alone, in words.
    pub fn alone(&self) -> &[String] {
        &self.summary.alone
    }

    /// The comparisons that are valid, but most likely mistakes.
    pub fn warnings(&self) -> &[Warning] {
        &self.summary.warnings
    }

    /// Follows the XPath through a document step by step.
    pub fn try_on(&self, document: &[u8]) -> Result<Trial, DocumentError> {
        self.try_as(Format::Auto, document)
    }

    /// The same for a document in a given format.
    pub fn try_as(&self, format: Format, document: &[u8]) -> Result<Trial, DocumentError> {
        self.try_document(format, crate::Document::from_bytes(document))
    }

    /// The same for a document with its headers and its source.
    pub fn try_document(&self, format: Format, document: crate::Document<'_>) -> Result<Trial, DocumentError> {
        let options = ReadOptions::new(format, document.options.charset, false);
        let tree = Tree::of(crate::Document { options, ..document }, &self.limits)?;
        let trial = Trial::of(&self.xpath, &self.parsed, &tree, &self.limits);
        Ok(trial.unwrap_or_else(|limit| Trial {
            is_match: false,
            stages: Vec::new(),
            hint: None,
            error: Some(limit.to_string()),
        }))
    }
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.summary.fmt(f)
    }
}

impl fmt::Debug for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Explanation").field("xpath", &self.xpath).field("plan", &self.plan()).finish_non_exhaustive()
    }
}

impl crate::Filter {
    /// Says which of the first subscriptions look for something that the recipe's split cuts off.
    #[doc(hidden)]
    pub fn warning_of_split(&self, recipe: &crate::Recipe) -> Option<String> {
        const MOST_LOOKED_AT: usize = 10_000;
        let (path, is_json) = (recipe.split.as_ref()?, recipe.format == Format::Json && recipe.unwrap.is_none());
        let is_cut_off = |it: &Subscription| it.parse(self.limits()).is_ok_and(|it| path.cuts_off(&it.expr, is_json));
        let mut cut_off = self.subscriptions().take(MOST_LOOKED_AT).filter(is_cut_off);
        let first = cut_off.next()?.id;
        let others = Some(cut_off.count()).filter(|&count| count > 0).map(|count| format!(", like {count} more,"));
        Some(format!(
            "{first}{} names the dump's root or a record's parent, which the split cuts off; add --keep-ancestors, or \
             write it from the record",
            others.unwrap_or_default()
        ))
    }
}
