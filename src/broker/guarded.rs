//! Reading the log within the restrictions as they now are.

use super::backend::{Batch, Reader, StorageError};
use super::router::Restrictions;
use futures_util::future::BoxFuture;
use std::sync::Arc;

/// A reader that gives only what is admitted.
pub(super) fn guarded(reader: Box<dyn Reader>, restrictions: &Arc<Restrictions>) -> Box<dyn Reader> {
    Box::new(Guarded { restrictions: restrictions.clone(), reader })
}

struct Guarded {
    restrictions: Arc<Restrictions>,
    reader: Box<dyn Reader>,
}

impl Reader for Guarded {
    fn next(&mut self) -> BoxFuture<'_, Result<Batch, StorageError>> {
        Box::pin(async {
            let batch = self.reader.next().await?;
            Ok(Batch { entries: self.restrictions.sift(batch.entries).await?, ..batch })
        })
    }
}
