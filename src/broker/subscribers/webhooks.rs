//! Webhooks: a POST for each of a subscriber's deliveries, signed as the Standard Webhooks
//! specification says.

use super::{Subscriber, Subscribers, key_of};
use crate::broker::backend::{Log, Stored};
use crate::broker::delivery::{Entry, in_one_line};
use crate::broker::outbound::{Outbound, parse_url};
use crate::broker::outlets::{Context, Couriers, Failure, Outlet, Retry, Terms};
use crate::broker::support::time;
use crate::broker::support::web::RequestError;
use crate::broker::support::web::retry_after;
use base64::prelude::{BASE64_STANDARD, Engine};
use futures_util::future::BoxFuture;
use reqwest::{Method, StatusCode};
use ring::hmac;
use std::sync::Arc;
use std::time::Duration;

/// Keeps a courier running for each subscriber that has a webhook, until the broker stops.
pub(in crate::broker) async fn keep_running(context: Context, subscribers: Arc<Subscribers>, outbound: Arc<Outbound>) {
    let webhook = |(name, stored): (String, Stored)| {
        let subscriber: Subscriber = stored.decoded().ok()??;
        let terms = subscribers.terms(&name, &subscriber, stored.revision);
        let Subscriber { webhook, secret, is_from_config, headers, .. } = subscriber;
        Some(Box::new(Webhook {
            terms,
            url: webhook?,
            key: secret.as_deref().and_then(key_of),
            headers: super::calls::header_map(&headers).unwrap_or_default(),
            is_trusted: is_from_config,
            log: context.log.clone(),
            outbound: outbound.clone(),
        }) as Box<dyn Outlet>)
    };
    let mut couriers = Couriers::new(context.clone());
    while !context.stopping.is_cancelled() {
        let listed = subscribers.list().await;
        // Nothing announces another worker's change or the back end's recovery, so those are polled for.
        let must_poll = context.records.worker().is_some() || listed.is_err();
        if let Ok(listed) = listed {
            subscribers.restore_configured(&listed).await;
            let webhooks = listed.into_iter().filter_map(webhook).collect();
            couriers.serve(webhooks);
        }
        let patience = Duration::from_secs(if must_poll { 3 } else { 3600 });
        context.stopping.run_until_cancelled(tokio::time::timeout(patience, subscribers.changed())).await;
    }
    couriers.finish().await;
}

struct Webhook {
    terms: Terms,
    url: String,
    /// Without a key, calls are not signed.
    key: Option<Vec<u8>>,
    headers: reqwest::header::HeaderMap,
    /// Whether the URL may lead to a private address.
    is_trusted: bool,
    log: Arc<dyn Log>,
    outbound: Arc<Outbound>,
}

fn signature(key: &[u8], id: &str, timestamp: i64, body: &str) -> String {
    let mut context = hmac::Context::with_key(&hmac::Key::new(hmac::HMAC_SHA256, key));
    [&format!("{id}.{timestamp}."), body].iter().for_each(|part| context.update(part.as_bytes()));
    format!("v1,{}", BASE64_STANDARD.encode(context.sign()))
}

/// A connection is used again only if its answer was read to the end. One that is long or slow is not worth that.
async fn read_out(mut response: reqwest::Response) {
    let reading = async {
        let mut bytes = 0;
        while bytes < 256 << 10
            && let Ok(Some(chunk)) = response.chunk().await
        {
            bytes += chunk.len();
        }
    };
    let _ = tokio::time::timeout(Duration::from_millis(250), reading).await;
}

impl Webhook {
    async fn call(&self, entries: &[Entry]) -> Result<(), Failure> {
        let [first, last] = [entries.first(), entries.last()].map(|entry| entry.expect("a call has an entry"));
        let url = parse_url(&self.url).map_err(Failure::new)?;
        let mut request = self.outbound.request(Method::POST, url, self.is_trusted).map_err(Failure::new)?;
        let (mut id, timestamp) = (format!("msg_{}_{}", self.log.name_of(first), self.terms.name), time::now() / 1000);
        let events: Vec<_> = entries.iter().map(|entry| in_one_line(&entry.event())).collect();
        let mut body = events.join(",");
        if self.terms.batching.is_some() {
            id = format!("{id}_{}to{}", entries.len(), last.position);
            body = format!("{{\"deliveries\":[{body}]}}");
        }
        if let Some(key) = &self.key {
            request = request.header("webhook-signature", signature(key, &id, timestamp, &body));
        }
        let kept = first.document.headers.to_send(crate::broker::support::web::FRAMING);
        for (name, value) in kept.filter(|_| self.terms.batching.is_none()) {
            request = request.header(name, value);
        }
        let request = request
            .headers(self.headers.clone())
            .header("content-type", "application/json")
            .header("webhook-id", id)
            .header("webhook-timestamp", timestamp);
        let response = request.body(body).send().await.map_err(|error| Failure::new(RequestError::from(error)))?;
        let (status, wait) = (response.status(), retry_after(response.headers()));
        read_out(response).await;
        let retry = match status {
            _ if status.is_success() => return Ok(()),
            _ if status.is_redirection() => {
                return Err(Failure::new(format!("it answered {status}, and redirects are not followed")));
            }
            StatusCode::GONE => Retry::Never,
            _ => Retry::NoSoonerThan(wait.unwrap_or_default()),
        };
        Err(Failure { why: format!("it answered {status}"), retry, unconfirmed: None })
    }
}

impl Outlet for Webhook {
    fn terms(&self) -> &Terms {
        &self.terms
    }

    fn send<'a>(&'a self, entries: &'a [Entry]) -> BoxFuture<'a, Result<(), Failure>> {
        Box::pin(self.call(entries))
    }
}
