//! The `budget` events of a stream, which tell its subscriber of overruns and suspensions.

use super::Api;
use crate::broker::delivery::{History, Notice};
use crate::broker::owners::payer_of;
use crate::subscription::Excess;
use futures_util::stream::{self, BoxStream, StreamExt};
use std::sync::Arc;
use tokio::sync::watch::Receiver;

fn event(notice: &Notice) -> String {
    format!("event: budget\ndata: {}\n\n", notice.to_json())
}

/// First the overruns since the position `resumed_at`, and what is now suspended. Then each notice as it comes.
pub(super) fn of_subscriber(api: Arc<Api>, name: String, resumed_at: Option<u64>) -> BoxStream<'static, String> {
    let (payer, opened) = (payer_of(&name), crate::broker::support::time::now());
    let changes = api.notices.follow(payer);
    let opening = async move {
        let history = api.notices.history(payer).await.unwrap_or_default();
        let is_news = |it: &&Notice| it.time >= opened || resumed_at.is_some_and(|position| it.position >= position);
        let mut text: String = history.notices.iter().filter(|it| !it.suspended).filter(is_news).map(event).collect();
        let filter = api.router.live.snapshot();
        for excess in [Excess::Work, Excess::Selection] {
            let own = filter.suspended().filter(|entry| entry.subscriber() == name);
            let mut own = own.filter(|entry| entry.budgeted().and_then(|it| it.suspension) == Some(excess)).peekable();
            if own.peek().is_some() {
                text += &event(&Notice::of_suspension(excess, own.map(|entry| entry.id())));
            }
        }
        let later = stream::unfold((changes, history.total), async |(mut changes, seen)| {
            changes.changed().await.ok()?;
            let history = changes.borrow_and_update().clone();
            Some((history.after(seen).map(event).collect(), (changes, history.total.max(seen))))
        });
        stream::iter([text]).chain(later)
    };
    stream::once(opening).flatten().boxed()
}

/// The notices that name a connection's subscription. It ends after the one that tells of its suspension.
pub(super) fn of_connection(api: Arc<Api>, id: String) -> BoxStream<'static, String> {
    let connection = Connection { changes: api.notices.follow(payer_of(&id)), api, id, seen: None };
    stream::unfold(Some(connection), async |connection| connection?.next().await).boxed()
}

struct Connection {
    api: Arc<Api>,
    id: String,
    changes: Receiver<History>,
    /// How many of the payer's notices have been looked at. `None` before the first look.
    seen: Option<u64>,
}

impl Connection {
    /// The next events, and itself unless they are the last.
    async fn next(mut self) -> Option<(String, Option<Connection>)> {
        let Connection { api, id, changes, seen } = &mut self;
        let (history, seen) = match *seen {
            // The subscription is in force a moment before its stream opens.
            None => (api.notices.history(payer_of(id)).await.unwrap_or_default(), 0),
            Some(seen) => {
                changes.changed().await.ok()?;
                (changes.borrow_and_update().clone(), seen)
            }
        };
        let text: String = history.after(seen).filter(|it| !it.suspended && it.names(id)).map(event).collect();
        // A notice may not have room for every id, so the filter is asked whether this one is still there.
        if let Some(suspension) = history.after(seen).filter(|notice| notice.suspended).last()
            && api.subscriptions.sync().await.is_ok()
            && api.router.live.snapshot().entry(id).is_none()
        {
            return Some((text + &event(&Notice::of_suspension(suspension.budget, [id.as_str()].into_iter())), None));
        }
        self.seen = Some(history.total.max(seen));
        Some((text, Some(self)))
    }
}
