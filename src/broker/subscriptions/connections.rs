//! Subscriptions that last as long as one client's connection.

use super::Subscriptions;
use crate::broker::access::Caller;
use crate::broker::backend::{Change, Lifetime, Reader};
use crate::broker::error::Result;
use crate::broker::owners::new_connection_id;
use crate::subscription::Fields;
use std::sync::Arc;
use std::time::Duration;

impl Subscriptions {
    /// Adds a subscription that is its own subscriber, and that goes when the guard is dropped.
    pub async fn subscribe_connection(
        self: &Arc<Self>,
        caller: &Caller,
        fields: Fields,
    ) -> Result<(ConnectionGuard, Box<dyn Reader>)> {
        let id = new_connection_id(caller.confinement()?, &self.worker);
        let subscription = fields.into_subscription(id.clone(), &self.defaults);
        let (filter, turn) = self.compile(caller, super::as_made_by(caller, subscription)).await?;
        self.authorize(caller, &filter, &[]).await?;
        let reader = self.log.read(Some(&id), None).await?;
        let change = Change { put: Some(filter), delete: Vec::new(), lifetime: Lifetime::Connection };
        // The change holds the guard, so a client who leaves now cannot make the removal overtake the addition.
        let (guard, _) = self.see_through(change, (ConnectionGuard { subscriptions: self.clone(), id }, turn)).await?;
        Ok((guard, reader))
    }
}

/// Removes a connection's subscription when it is dropped.
pub(in crate::broker) struct ConnectionGuard {
    subscriptions: Arc<Subscriptions>,
    pub id: String,
}

impl Drop for ConnectionGuard {
    fn drop(&mut self) {
        let subscriptions = self.subscriptions.clone();
        let id = std::mem::take(&mut self.id);
        tokio::spawn(async move {
            let removal = || Change { put: None, delete: vec![id.clone()], lifetime: Lifetime::Connection };
            while subscriptions.store.change(removal()).await.is_err() && !subscriptions.stopping.is_cancelled() {
                tokio::time::sleep(Duration::from_secs(5)).await;
            }
        });
    }
}
