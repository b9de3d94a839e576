//! The input of the NATS back end as a source.
//!
//! Its messages are durable already, so they do not go through the intake, which would put them on the input again.

use super::{Intake, Source};
use crate::broker::backend::nats::Nats;
use crate::broker::error::Result;
use futures_util::future::BoxFuture;
use std::sync::Arc;
use std::time::Duration;

const RETRY: Duration = Duration::from_millis(200);

impl Source for Arc<Nats> {
    fn kind(&self) -> &'static str {
        "input"
    }

    fn name(&self) -> &str {
        "NATS"
    }

    fn take<'a>(&'a self, _: &'a Intake) -> BoxFuture<'a, Result<Duration>> {
        Box::pin(async { Ok(self.clone().take_input().await.map(|()| RETRY)?) })
    }
}
