//! Collecting subscriptions into a filter.

use super::segment::SegmentBuilder;
use super::version::Filter;
use crate::Limits;
use crate::collections::Id;
use crate::subscription::{Origin, SourceFile, Subscription, SubscriptionError, files_in};
use crate::xpath::Namespaces;
use std::path::Path;

/// Compiles subscriptions as they are added. Matches are reported in this order.
#[derive(Default)]
pub struct FilterBuilder {
    segment: SegmentBuilder,
    limits: Limits,
    /// Each file's first subscription and name, and each subscription's line or 0.
    files: Vec<(usize, String)>,
    lines: Vec<u32>,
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
        for path in files_in(path)? {
            match SourceFile::read(&path) {
                Ok(file) => self.add_file(&file, namespaces, &mut |subscription| Ok(subscription), report)?,
                Err(error) => report(error)?,
            }
        }
        Ok(())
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
        let mut add = |(subscription, origin): (Subscription, Origin)| {
            let added = adjust(subscription).and_then(|subscription| self.add_at(&subscription, origin.line as u32));
            added.map_err(|error| file.place(error, origin))
        };
        file.entries(namespaces).try_for_each(|entry| entry.and_then(&mut add).or_else(&mut *report))
    }

    fn add_at(&mut self, subscription: &Subscription, line: u32) -> Result<(), SubscriptionError> {
        if let Some(earlier) = self.segment.roster.find(&subscription.id).map(Id::index) {
            let file = self.files.iter().rfind(|file| file.0 <= earlier).filter(|_| self.lines[earlier] > 0);
            let place = file.map(|file| format!(" at {}:{}", file.1, self.lines[earlier])).unwrap_or_default();
            return Err(SubscriptionError::new(
                "subscription",
                format!("duplicate id {}: it is already used{place}", subscription.id),
            ));
        }
        self.segment.add(subscription, &self.limits)?;
        self.lines.push(line);
        Ok(())
    }

    /// Finishes the shared automaton.
    pub fn build(self) -> Filter {
        Filter::of(self.segment.finish(), self.limits)
    }
}
