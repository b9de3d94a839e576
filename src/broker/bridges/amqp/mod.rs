//! AMQP 0-9-1, with publisher confirms. It declares nothing: queues and exchanges are the operator's.

mod connection;
mod legible;
mod properties;

use super::link::{Answer, Arrival, Broken, Consumer, Outgoing, Producer, Protocol, Rejection, Result};
use super::{OutletPlan, SourcePlan};
use crate::input::KeptNames;
use connection::broken;
use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream, FuturesOrdered};
use futures_util::{FutureExt, StreamExt};
use hashbrown::HashMap;
use lapin::message::Delivery;
use lapin::options::{BasicAckOptions, BasicPublishOptions, ExchangeDeclareOptions, QueueDeclareOptions};
use lapin::types::{AMQPValue, FieldTable, ShortString};
use lapin::{Channel, Confirmation, Connection, ExchangeKind};
use std::collections::VecDeque;
use std::time::Duration;
use tokio::time::{Interval, interval, sleep};

/// How often a source asks for the length of its queue, and an idle outlet looks whether it is still connected.
const LOOK_EVERY: Duration = Duration::from_secs(1);
const PERSISTENT: u8 = 2;

pub(super) struct Amqp;

fn short(text: &str) -> Result<ShortString, Rejection> {
    ShortString::try_new(text)
        .map_err(|_| Rejection::Unwritable("AMQP allows at most 255 bytes for a name, a key or a content type"))
}

impl Protocol for Amqp {
    fn ports(&self) -> Option<[u16; 2]> {
        Some([5672, 5671])
    }

    fn own_keys(&self) -> &'static [&'static str] {
        &["exchange", "mandatory"]
    }

    fn check_from(&self, from: &str) -> Result<(), Rejection> {
        short(from).map(drop)
    }

    fn check_to(&self, to: &str) -> Result<(), Rejection> {
        short(to).map(drop)
    }

    /// The default exchange routes by the queue's name.
    fn receives(&self, from: &str, to: &str) -> bool {
        from == to
    }

    fn is_exclusive(&self, _: &SourcePlan) -> bool {
        false
    }

    fn consume<'a>(&self, plan: &'a SourcePlan, _: &'a str) -> BoxFuture<'a, Result<Box<dyn Consumer>>> {
        Box::pin(async move {
            let (connection, channel) = connection::open(&plan.endpoint, &plan.name).await?;
            let queue = short(&plan.from).map_err(Broken::new)?;
            if is_stream(&connection, &queue).await? {
                return Err(Broken::new(format!(
                    "{queue} is a stream, which keeps no place for its readers, so what came while twigcast was away \
                     would be skipped; bind a classic or quorum queue beside it, and take from that"
                )));
            }
            channel.basic_qos(plan.in_flight as u16, Default::default()).await.map_err(broken)?;
            let consuming = channel.basic_consume(queue.clone(), "".into(), Default::default(), Default::default());
            let deliveries = consuming.await.map_err(broken)?;
            let lengths = lengths(connection.create_channel().await.map_err(broken)?, queue);
            Ok(Box::new(QueueReader {
                connection,
                channel,
                queue: plan.from.clone(),
                kept_names: plan.kept_names.clone(),
                deliveries,
                lengths,
                length: None,
                unacknowledged: VecDeque::new(),
                acknowledging: FuturesOrdered::new(),
            }) as Box<dyn Consumer>)
        })
    }

    fn produce<'a>(&self, plan: &'a OutletPlan) -> BoxFuture<'a, Result<Box<dyn Producer>>> {
        Box::pin(async move {
            let (connection, channel) = connection::open(&plan.endpoint, &plan.name).await?;
            let exchange = short(plan.exchange.as_deref().unwrap_or_default()).map_err(Broken::new)?;
            if plan.exchange.is_some() {
                let passive = ExchangeDeclareOptions { passive: true, ..Default::default() };
                let looking =
                    channel.exchange_declare(exchange.clone(), ExchangeKind::Direct, passive, Default::default());
                looking.await.map_err(broken)?;
            }
            channel.confirm_select(Default::default()).await.map_err(broken)?;
            Ok(Box::new(Publisher {
                _connection: connection,
                channel,
                exchange,
                options: BasicPublishOptions { mandatory: plan.mandatory, immediate: false },
                confirms: FuturesOrdered::new(),
                returned: HashMap::new(),
                failure: None,
                looks: interval(LOOK_EVERY),
            }) as Box<dyn Producer>)
        })
    }
}

/// AMQP cannot ask for a queue's type. But only a stream takes an offset and checks it: RabbitMQ's other queues
/// refuse any offset, and a server without streams ignores it.
async fn is_stream(connection: &Connection, queue: &ShortString) -> Result<bool> {
    let takes = async |offset| {
        let channel = connection.create_channel().await.map_err(broken)?;
        channel.basic_qos(1, Default::default()).await.map_err(broken)?;
        let mut arguments = FieldTable::default();
        arguments.insert("x-stream-offset".into(), offset);
        let consumer = channel.basic_consume(queue.clone(), "".into(), Default::default(), arguments).await;
        // A refusal has closed the channel already.
        let _ = channel.close(200, "asked".into()).await;
        Result::<_>::Ok(consumer.is_ok())
    };
    Ok(takes(AMQPValue::LongString("next".into())).await? && !takes(AMQPValue::Boolean(true)).await?)
}

/// The queue's length, again and again. A refusal closes the channel, so this has one of its own.
fn lengths(channel: Channel, queue: ShortString) -> BoxStream<'static, Option<u64>> {
    let look = |(channel, queue, wait): (Channel, ShortString, Duration)| async move {
        sleep(wait).await;
        let passive = QueueDeclareOptions { passive: true, ..Default::default() };
        let found = channel.queue_declare(queue.clone(), passive, Default::default()).await;
        Some((found.ok().map(|found| found.message_count().into()), (channel, queue, LOOK_EVERY)))
    };
    stream::unfold((channel, queue, Duration::ZERO), look).boxed()
}

struct QueueReader {
    connection: Connection,
    channel: Channel,
    queue: String,
    kept_names: KeptNames,
    deliveries: lapin::Consumer,
    lengths: BoxStream<'static, Option<u64>>,
    length: Option<u64>,
    unacknowledged: VecDeque<u64>,
    acknowledging: FuturesOrdered<BoxFuture<'static, lapin::Result<()>>>,
}

impl QueueReader {
    fn arrival(&mut self, Delivery { delivery_tag, routing_key, properties, data, .. }: Delivery) -> Arrival {
        self.unacknowledged.push_back(delivery_tag);
        let id = properties.message_id().as_ref().map(ToString::to_string);
        Arrival::new(
            data.into(),
            self.queue.clone(),
            id,
            properties::headers(&properties, routing_key.as_str(), &self.kept_names),
        )
    }
}

impl Consumer for QueueReader {
    fn receive(&mut self, wants_more: bool) -> BoxFuture<'_, Result<Vec<Arrival>>> {
        Box::pin(async move {
            let mut arrivals = Vec::new();
            tokio::select! {
                biased;
                Some(sent) = self.acknowledging.next() => sent.map_err(broken)?,
                Some(length) = self.lengths.next() => self.length = length,
                first = self.deliveries.next(), if wants_more => {
                    let first = first.ok_or_else(|| Broken::new("it cancelled the consumer, as when its queue is deleted"))?;
                    arrivals.push(self.arrival(first.map_err(broken)?));
                    while let Some(Some(next)) = self.deliveries.next().now_or_never() {
                        arrivals.push(self.arrival(next.map_err(broken)?));
                    }
                }
            }
            Ok(arrivals)
        })
    }

    fn acknowledge(&mut self, count: usize) {
        let Some(last) = self.unacknowledged.drain(..count).next_back() else { return };
        let channel = self.channel.clone();
        let all_up_to_it = BasicAckOptions { multiple: true };
        self.acknowledging.push_back(Box::pin(async move { channel.basic_ack(last, all_up_to_it).await }));
    }

    fn queued(&self) -> Option<u64> {
        self.length
    }

    fn close(mut self: Box<Self>) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            while self.acknowledging.next().await.is_some() {}
            // The answer to closing the channel shows that its acknowledgements have been seen.
            let _ = self.channel.close(200, "stopping".into()).await;
            let _ = self.connection.close(200, "stopping".into()).await;
        })
    }
}

/// A message's number and id, and what became of it.
type Confirm = (u64, ShortString, lapin::Result<Confirmation>);

struct Publisher {
    _connection: Connection,
    channel: Channel,
    exchange: ShortString,
    options: BasicPublishOptions,
    confirms: FuturesOrdered<BoxFuture<'static, Confirm>>,
    /// Why messages came back, by their ids, until their own confirms are looked at.
    returned: HashMap<ShortString, String>,
    /// An error that came after answers, and is returned once those are.
    failure: Option<Broken>,
    looks: Interval,
}

impl Publisher {
    /// A message that no queue takes is returned, and then confirmed like any other. lapin attaches it to the next
    /// confirm that comes, which may be an earlier message's. So confirms are looked at in order, and returns go by id.
    fn answer(&mut self, (number, id, confirmation): Confirm) -> Result<(u64, Answer)> {
        let (is_taken, returned) = match confirmation.map_err(broken)? {
            Confirmation::Ack(returned) => (true, returned),
            Confirmation::Nack(returned) => (false, returned),
            Confirmation::NotRequested => return Err(Broken::new("it does not confirm messages")),
        };
        if let Some(returned) = returned {
            let why = format!("no queue takes the key {}: {}", returned.delivery.routing_key, returned.reply_text);
            self.returned.extend(returned.delivery.properties.message_id().clone().map(|id| (id, why)));
        }
        let answer = match self.returned.remove(&id) {
            Some(why) => Err(Rejection::Refused(why)),
            None if is_taken => Ok(()),
            None => Err(Rejection::Busy("it did not take the message, as when a queue is full".into())),
        };
        Ok((number, answer))
    }
}

impl Producer for Publisher {
    fn send(&mut self, number: u64, message: Outgoing) -> Result<(), Rejection> {
        let (key, id) = (short(&message.to)?, short(&message.id)?);
        let mut headers = FieldTable::default();
        for (name, value) in message.headers {
            headers.insert(short(name)?, AMQPValue::LongString(value.into()));
        }
        let properties = properties::passing_on(&message.passed_on, headers)
            .with_delivery_mode(PERSISTENT)
            .with_message_id(id.clone())
            .with_content_type(short(&message.content_type)?);
        let (channel, exchange, options) = (self.channel.clone(), self.exchange.clone(), self.options);
        let publishing =
            async move { channel.basic_publish(exchange, key, options, &message.body, properties).await?.await };
        self.confirms.push_back(publishing.map(move |confirmation| (number, id, confirmation)).boxed());
        Ok(())
    }

    fn answers(&mut self) -> BoxFuture<'_, Result<Vec<(u64, Answer)>>> {
        Box::pin(async {
            self.failure.take().map_or(Ok(()), Err)?;
            let mut next = tokio::select! {
                Some(confirm) = self.confirms.next() => Some(confirm),
                _ = self.looks.tick() => None,
            };
            if next.is_none() && self.confirms.is_empty() && !self.channel.status().connected() {
                return Err(Broken::new("it closed the connection"));
            }
            let mut answers = Vec::new();
            while let Some(confirm) = next {
                match self.answer(confirm) {
                    Ok(answer) => answers.push(answer),
                    Err(broken) => {
                        self.failure = Some(broken);
                        break;
                    }
                }
                next = self.confirms.next().now_or_never().flatten();
            }
            Ok(answers)
        })
    }
}
