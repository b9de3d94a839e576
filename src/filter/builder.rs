//! Collecting subscriptions into a filter.

use super::segment::SegmentBuilder;
use super::version::Filter;
use crate::Limits;
use crate::collections::Id;
use crate::subscription::{Defaults, Origin, SourceFile, Subscription, SubscriptionError, files_in};
use crate::xpath::{Namespaces, Variables, XPathVersion};
use std::path::{Path, PathBuf};

/// Only so many warnings are kept. The others are counted.
const MOST_WARNINGS: usize = 100;

/// Compiles subscriptions as they are added. Matches are reported in this order.
#[derive(Default)]
pub struct FilterBuilder {
    segment: SegmentBuilder,
    limits: Limits,
    /// Each file's first subscription and name, and each subscription's line or 0.
    files: Vec<(usize, String)>,
    lines: Vec<u32>,
    files_version: XPathVersion,
    files_variables: Variables,
    warnings: Vec<String>,
    warning_count: usize,
    /// The subfolders with subscription files that were passed over, and the paths that were read.
    skipped_folders: Vec<PathBuf>,
    read_paths: Vec<PathBuf>,
    memory_budget: Option<usize>,
    /// The subscriptions that have examples, each with its file.
    pub(crate) with_examples: Vec<(String, Subscription)>,
}

impl FilterBuilder {
    /// A builder whose filter has these limits, for XPaths now and for documents later.
    pub fn with_limits(limits: Limits) -> FilterBuilder {
        FilterBuilder { limits, ..FilterBuilder::default() }
    }

    /// For additions to a live filter.
    pub(super) fn for_a_layer(limits: Limits, is_oldest: bool) -> FilterBuilder {
        FilterBuilder { segment: SegmentBuilder::for_a_layer(is_oldest), limits, ..FilterBuilder::default() }
    }

    /// Sets the version of XPath for files that are added from now on, where they name none.
    pub fn set_files_version(&mut self, version: XPathVersion) {
        self.files_version = version;
    }

    /// Gives values to the variables in files that are added from now on, where those give none.
    pub fn set_files_variables(&mut self, variables: Variables) {
        self.files_variables = variables;
    }

    /// The first 100 [warnings](crate::Warning) about the subscriptions so far, and then a line that counts the others.
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let more = Some(self.warning_count - self.warnings.len()).filter(|&more| more > 0);
        let is_unread = |folder: &&PathBuf| !self.read_paths.iter().any(|path| path.starts_with(folder));
        let skipped = self.skipped_folders.iter().filter(is_unread).take(MOST_WARNINGS).map(|folder| {
            format!("{} has subscription files, but a subfolder is read only if it is named too", folder.display())
        });
        skipped.chain(self.warnings.iter().cloned()).chain(more.map(|more| format!("there are {more} more warnings")))
    }

    /// Makes a file stop after the subscription with which those that have a payer are charged more than this.
    pub(crate) fn set_memory_budget(&mut self, bytes: usize) {
        self.memory_budget = Some(bytes);
    }

    pub(crate) fn is_over_memory_budget(&self) -> bool {
        self.memory_budget.is_some_and(|budget| self.segment.roster.charged_memory > budget)
    }

    /// Adds one subscription. An error leaves the builder as it was.
    pub fn add(&mut self, subscription: Subscription) -> Result<(), SubscriptionError> {
        self.add_at(&subscription, 0)
    }

    /// Adds a list file, a `*.toml` file, or a folder of `*.xpath` and `*.toml` files.
    /// `namespaces` hold where a file declares nothing else. It stops at the first error.
    pub fn add_path(&mut self, path: impl AsRef<Path>, namespaces: &Namespaces) -> Result<(), SubscriptionError> {
        self.add_path_reporting(path.as_ref(), namespaces, &mut Err)
    }

    /// The same, going on after each error for which `report` returns `Ok`.
    pub(crate) fn add_path_reporting(
        &mut self,
        path: &Path,
        namespaces: &Namespaces,
        report: &mut dyn FnMut(SubscriptionError) -> Result<(), SubscriptionError>,
    ) -> Result<(), SubscriptionError> {
        for path in self.files_in(path)? {
            match SourceFile::read(&path) {
                Ok(file) => self.add_file(&file, namespaces, &mut |subscription| Ok(subscription), report)?,
                Err(error) => report(error)?,
            }
        }
        Ok(())
    }

    /// The subscription files that a path stands for. It notes what to warn of.
    pub(crate) fn files_in(&mut self, path: &Path) -> Result<Vec<PathBuf>, SubscriptionError> {
        let inside = std::fs::read_dir(path).into_iter().flatten().flatten();
        // Kubernetes keeps the same files again in folders whose names begin with dots.
        let shown = inside.filter(|entry| !entry.file_name().as_encoded_bytes().starts_with(b".")).map(|it| it.path());
        self.skipped_folders.extend(shown.filter(|inner| inner.is_dir() && files_in(inner).is_ok()));
        self.read_paths.push(path.to_owned());
        files_in(path)
    }

    /// `adjust` may change or refuse each subscription before it is added.
    pub(crate) fn add_file(
        &mut self,
        file: &SourceFile,
        namespaces: &Namespaces,
        adjust: &mut dyn FnMut(Subscription) -> Result<Subscription, SubscriptionError>,
        report: &mut dyn FnMut(SubscriptionError) -> Result<(), SubscriptionError>,
    ) -> Result<(), SubscriptionError> {
        self.files.push((self.lines.len(), file.name.clone()));
        let (variables, version) = (self.files_variables.clone(), self.files_version);
        let mut add = |(subscription, origin): (Subscription, Origin)| {
            let added = adjust(subscription).and_then(|subscription| {
                self.add_at(&subscription, origin.line as u32)?;
                self.with_examples.extend(subscription.examples.is_some().then(|| (file.name.clone(), subscription)));
                Ok(())
            });
            added.map_err(|error| file.place(error, origin))
        };
        file.entries(Defaults { namespaces: namespaces.clone(), variables, version })
            .try_for_each(|entry| entry.and_then(&mut add).or_else(&mut *report))
    }

    fn add_at(&mut self, subscription: &Subscription, line: u32) -> Result<(), SubscriptionError> {
        if self.is_over_memory_budget() {
            return Err(SubscriptionError::new(&subscription.id, "the budget of memory is spent"));
        }
        if let Some(earlier) = self.segment.roster.find(&subscription.id).map(Id::index) {
            let file = self.files.iter().rfind(|file| file.0 <= earlier).filter(|_| self.lines[earlier] > 0);
            let place = file.map(|file| format!(" at {}:{}", file.1, self.lines[earlier])).unwrap_or_default();
            return Err(SubscriptionError::new(
                "subscription",
                format!("duplicate id {}: it is already used{place}", subscription.id),
            ));
        }
        let warnings = self.segment.add(subscription, &self.limits)?;
        self.warning_count += warnings.len();
        for warning in warnings.into_iter().take(MOST_WARNINGS - self.warnings.len()) {
            let place = self.files.last().filter(|_| line > 0).map(|file| format!(" ({}, line {line})", file.1));
            self.warnings.push(format!("{}{}, {warning}", subscription.id, place.unwrap_or_default()));
        }
        self.lines.push(line);
        Ok(())
    }

    /// Finishes the shared automaton.
    pub fn build(self) -> Filter {
        Filter::of(self.segment.finish(&self.limits), self.limits)
    }
}
