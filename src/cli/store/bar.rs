//! A bar for long work on a store.

use crate::store::{Progress, Store, StoreError};
use indicatif::{ProgressBar, ProgressStyle};
use std::cell::{Cell, OnceCell};
use std::path::Path;
use std::time::Duration;

/// Runs `work` with a bar on stderr, if that is a terminal and the work reports any progress.
pub(in crate::cli) fn with_bar<T>(work: impl FnOnce(Progress<'_>) -> T) -> T {
    let bar = OnceCell::new();
    let shown_stage = Cell::new("");
    let outcome = work(&|stage, done, total| {
        let bar = bar.get_or_init(|| {
            let style = ProgressStyle::with_template("{msg} {wide_bar} {percent}% {elapsed}");
            let bar = ProgressBar::new(total).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
            // The clock goes on through a step that reports nothing, such as one large document.
            bar.enable_steady_tick(Duration::from_millis(200));
            bar
        });
        bar.set_position(done);
        if shown_stage.replace(stage) != stage || bar.length() != Some(total) {
            bar.set_length(total);
            bar.set_message(stage);
            bar.force_draw();
        }
    });
    bar.get().into_iter().for_each(ProgressBar::finish_and_clear);
    outcome
}

/// Opening takes long if the store has to be migrated.
pub(in crate::cli) fn open(path: &Path) -> Result<Store, StoreError> {
    with_bar(|progress| Store::open(path, progress))
}
