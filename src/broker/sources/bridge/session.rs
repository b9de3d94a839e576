//! Noticing that another broker has lost a source's session, and with it what came while the source was away.

use super::{BridgeSource, KIND};
use crate::broker::backend::{StorageError, encode};
use crate::broker::support::{short_hash, time};
use crate::lock;
use serde::{Deserialize, Serialize};

/// The record says that the source has had a session.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Session {
    /// When it was last found to be lost.
    gap: Option<i64>,
}

impl BridgeSource {
    fn session_key(&self) -> String {
        format!("{KIND}-session.{}", short_hash(format!("{} {}", self.plan.endpoint.url, self.client_id).as_bytes()))
    }

    /// It is read before connecting, since only the first connection after a loss shows it.
    pub(super) async fn known_session(&self) -> Result<Option<Session>, StorageError> {
        self.records.get(self.session_key()).await?.decoded()
    }

    pub(super) async fn note_session(&self, known: Option<Session>, was_kept: bool) {
        let mut session = known.unwrap_or(Session { gap: None });
        if known.is_some() && !was_kept {
            session.gap = Some(time::now());
            self.metrics.count_error("source-gap");
            tracing::warn!(
                source = self.plan.name,
                "the server has not kept the source's session, so what was sent to {} meanwhile is lost",
                self.plan.from
            );
        }
        lock(&self.health).gap = session.gap;
        if known != Some(session)
            && let Err(error) = self.records.write(self.session_key(), Some(encode(&session)), None).await
        {
            tracing::warn!(source = self.plan.name, "a loss of the source's session may go unnoticed: {error}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Session;
    use crate::broker::backend::Stored;

    #[test]
    fn a_record_of_format_1_is_read() {
        let value = Some(include_bytes!("../../../../tests/fixtures/source-session-1.json")[..].into());
        assert!(Stored { value, revision: 1 }.decoded().unwrap() == Some(Session { gap: Some(1_798_156_800_000) }));
    }
}
