//! `--restrict`: an XPath that a document must also match before a subscriber gets it.
//!
//! It is applied when a document is filtered, which covers every way out. It is applied again to
//! what is read from the log or the archive, since that may be older than the restriction.

use crate::broker::delivery::{Delivery, Entry};
use crate::broker::metrics::Metrics;
use crate::broker::owners::{connection_prefix, owner_key};
use crate::broker::settings::Config;
use crate::broker::support::{Panicked, blocking};
use crate::input::Message;
use crate::plan::normalized;
use crate::subscription::Defaults;
use crate::subscription::check_name;
use crate::tree::{EvaluationError, Evaluator, Tree, forget_the_time};
use crate::xpath::Expr;
use crate::{Limits, XPathError, lock};
use hashbrown::HashMap;
use std::sync::{Arc, Mutex};

#[derive(Debug, thiserror::Error)]
pub(in crate::broker) enum RestrictionError {
    #[error("--restrict {0:.60} is not of the form NAME=XPATH")]
    Malformed(String),
    #[error("--restrict names {0} twice; join its XPaths with and, or with or")]
    Repeated(String),
    #[error("--restrict {0}, {1}")]
    XPath(String, XPathError),
}

/// Each XPath under both of its subscriber's [keys](owner_key).
#[derive(Default)]
pub(in crate::broker) struct RestrictionTable(HashMap<String, Arc<Expr>>);

impl RestrictionTable {
    pub fn of(config: &Config) -> Result<RestrictionTable, RestrictionError> {
        let namespaces = config.defaults.namespaces.overlaid(config.tables.namespaces.clone());
        let defaults = Defaults { namespaces, ..config.defaults.clone() };
        let mut table = HashMap::new();
        for text in &config.settings.restrict {
            let parts = text.split_once('=').map(|(name, xpath)| (name.trim(), xpath));
            let (name, xpath) = parts
                .filter(|(name, _)| check_name("subscriber", name).is_ok())
                .ok_or_else(|| RestrictionError::Malformed(text.clone()))?;
            let parsed =
                defaults.parse(xpath, &config.limits).map_err(|error| RestrictionError::XPath(name.into(), error))?;
            let expr = Arc::new(normalized(parsed.expr, &config.limits));
            table.insert(connection_prefix(Some(name)), expr.clone());
            if table.insert(name.into(), expr).is_some() {
                return Err(RestrictionError::Repeated(name.into()));
            }
            let is_own = |token: &String| token.split([':', '=']).take(2).eq(["subscribe", name]);
            if !config.settings.token.iter().any(is_own) {
                tracing::warn!("--restrict names the subscriber {name}, which has no token");
            }
        }
        Ok(RestrictionTable(table))
    }
}

pub(in crate::broker) struct Restrictions {
    table: Mutex<Arc<RestrictionTable>>,
    limits: Limits,
    metrics: Arc<Metrics>,
}

/// Judges one document that has been matched, reading it as that did. Its tree is built when a restricted subscriber is first asked about.
pub(in crate::broker) struct Judge<'a> {
    restrictions: &'a Restrictions,
    table: Arc<RestrictionTable>,
    document: &'a Message,
    tree: Option<Result<Tree, EvaluationError>>,
}

impl Judge<'_> {
    /// A restriction that gets no answer withholds the document.
    pub fn admits(&mut self, subscriber: &str) -> bool {
        let Some(expr) = self.table.0.get(owner_key(subscriber)) else { return true };
        let Restrictions { limits, metrics, .. } = self.restrictions;
        let tree = self.tree.get_or_insert_with(|| {
            let limits = Limits { max_tree_memory: limits.max_tree_memory, ..Limits::for_accepted() };
            forget_the_time();
            let tree = Tree::of(self.document.accepted_document(), &limits);
            tree.map_err(|error| EvaluationError::Limit(error.to_string()))
        });
        match tree.as_ref().map_err(Clone::clone).and_then(|tree| Evaluator::new(tree, limits).is_match(expr)) {
            Ok(is_match) => is_match,
            Err(EvaluationError::Raised(_)) => false,
            Err(error) => {
                tracing::warn!(subscriber, "a document is withheld, as its restriction got no answer: {error}");
                metrics.count_error("restriction");
                false
            }
        }
    }
}

impl Restrictions {
    pub fn new(limits: &Limits, metrics: Arc<Metrics>) -> Restrictions {
        Restrictions { table: Mutex::default(), limits: limits.clone(), metrics }
    }

    pub fn replace(&self, table: RestrictionTable) {
        *lock(&self.table) = Arc::new(table);
    }

    pub fn judge<'a>(&'a self, document: &'a Message) -> Judge<'a> {
        Judge { restrictions: self, table: lock(&self.table).clone(), document, tree: None }
    }

    pub fn apply_to(&self, subscriber: &str) -> bool {
        lock(&self.table).0.contains_key(owner_key(subscriber))
    }

    /// Whether any of these deliveries has to be judged.
    pub fn concern(&self, deliveries: &[Delivery]) -> bool {
        let table = lock(&self.table).clone();
        !table.0.is_empty() && deliveries.iter().any(|it| table.0.contains_key(owner_key(&it.subscriber)))
    }

    /// Takes the deliveries out that are not admitted, and the entries that then have none.
    pub async fn sift(self: &Arc<Self>, mut entries: Vec<Entry>) -> Result<Vec<Entry>, Panicked> {
        if !entries.iter().any(|entry| self.concern(&entry.deliveries)) {
            return Ok(entries);
        }
        let this = self.clone();
        let sift = move || {
            entries.retain_mut(|Entry { document, deliveries, .. }| {
                let mut judge = this.judge(document);
                deliveries.retain(|delivery| judge.admits(&delivery.subscriber));
                !deliveries.is_empty()
            });
            entries
        };
        blocking(sift).await
    }
}
