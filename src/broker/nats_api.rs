//! Managing subscriptions over NATS, by request and reply. Who may ask is for NATS's permissions to say.

use super::access::Caller;
use super::backend::nats::Requests;
use super::http::problem::{Problem, from_json};
use super::metrics::Metrics;
use super::subscriptions::{Expected, Subscriptions};
use crate::subscription::Fields;
use async_nats::{HeaderMap, Message};
use futures_util::StreamExt;
use serde::Deserialize;
use serde_json::{Value, json};
use std::sync::Arc;
use tokio_util::sync::CancellationToken;

const REQUESTS_AT_ONCE: usize = 64;

#[derive(Deserialize)]
struct Named {
    id: String,
}

async fn answer(subscriptions: &Arc<Subscriptions>, message: &Message) -> Result<Value, Problem> {
    let body: &[u8] = if message.payload.is_empty() { b"{}" } else { &message.payload };
    match message.subject.rsplit('.').next() {
        Some("subscribe") => {
            let Named { id } = from_json(body)?;
            let fields: Fields = from_json(body)?;
            let (subscription, _) = subscriptions.subscribe(&Caller::Admin, &id, fields, Expected::Anything).await?;
            tracing::info!(token = "nats", change = "subscribe", id, "a change was made through the API");
            Ok(subscriptions.confirm(&Caller::Admin, subscription).await?)
        }
        Some("unsubscribe") => {
            let Named { id } = from_json(body)?;
            subscriptions.unsubscribe(&Caller::Admin, &id, Expected::Anything).await?;
            tracing::info!(token = "nats", change = "unsubscribe", id, "a change was made through the API");
            Ok(json!({"id": id}))
        }
        Some("list") => Ok(subscriptions.list(&Caller::Admin, from_json(body)?).await?),
        _ => Err(Problem::not_found("the requests are subscribe, unsubscribe and list")),
    }
}

pub(super) async fn serve(
    Requests { messages, client }: Requests,
    subscriptions: Arc<Subscriptions>,
    metrics: Arc<Metrics>,
    stopping: CancellationToken,
) {
    let reply = async |message: Message| {
        let fits = |text: String| {
            if text.len() < client.max_payload() {
                Ok(text)
            } else {
                Err(Problem::too_large("the answer is over the server's limit; ask with a lower \"limit\""))
            }
        };
        let mut headers = HeaderMap::new();
        let body = answer(&subscriptions, &message).await.and_then(|value| fits(value.to_string())).unwrap_or_else(
            |problem| {
                metrics.count_error(problem.cause);
                headers.insert("Nats-Service-Error", problem.cause);
                headers.insert("Nats-Service-Error-Code", problem.status.as_str());
                let mut document = problem.to_json();
                document["error"] = problem.detail.into();
                document.to_string()
            },
        );
        if let Some(subject) = message.reply {
            // The asker's time limit tells it of a reply that is lost.
            let _ = client.publish_with_headers(subject, headers, body.into()).await;
        }
    };
    messages.take_until(stopping.cancelled()).for_each_concurrent(REQUESTS_AT_ONCE, reply).await;
}
