//! Bare relays as one would write them on lapin, and on rumqttc's own client.

use super::plain::WINDOW;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use lapin::options::{BasicAckOptions, QueueDeclareOptions};
use lapin::{BasicProperties, Channel, Connection};
use rumqttc::v5::mqttbytes::QoS;
use rumqttc::v5::{AsyncClient, Event, Incoming, MqttOptions};
use tokio::sync::mpsc;

async fn channel(url: &str) -> (Connection, Channel) {
    let connection = Connection::connect(url, Default::default()).await.unwrap();
    let channel = connection.create_channel().await.unwrap();
    channel.confirm_select(Default::default()).await.unwrap();
    (connection, channel)
}

async fn publish(channel: &Channel, queue: &str, body: &[u8]) {
    let persistent = BasicProperties::default().with_delivery_mode(2);
    let confirm = channel.basic_publish("".into(), queue.into(), Default::default(), body, persistent).await.unwrap();
    assert!(confirm.await.unwrap().is_ack());
}

/// Makes the queues `in` and `out` anew, and puts the documents in the first.
pub async fn fill_amqp(url: &str, documents: &[Bytes]) {
    let (_connection, channel) = channel(url).await;
    for queue in ["in", "out"] {
        channel.queue_delete(queue.into(), Default::default()).await.unwrap();
        let durable = QueueDeclareOptions { durable: true, ..Default::default() };
        channel.queue_declare(queue.into(), durable, Default::default()).await.unwrap();
    }
    stream::iter(documents).for_each_concurrent(usize::from(WINDOW), |body| publish(&channel, "in", body)).await;
}

pub async fn relay_amqp(url: &str, count: usize) {
    let ((_first, input), (_second, output)) = (channel(url).await, channel(url).await);
    input.basic_qos(WINDOW, Default::default()).await.unwrap();
    let deliveries = input.basic_consume("in".into(), "".into(), Default::default(), Default::default()).await.unwrap();
    let forward = async |delivery: lapin::Result<lapin::message::Delivery>| {
        let delivery = delivery.unwrap();
        publish(&output, "out", &delivery.data).await;
        delivery.delivery_tag
    };
    let mut confirmed = deliveries.take(count).map(forward).buffered(WINDOW.into()).ready_chunks(WINDOW.into());
    while let Some(tags) = confirmed.next().await {
        input.basic_ack(tags[tags.len() - 1], BasicAckOptions { multiple: true }).await.unwrap();
    }
}

/// Takes from the persistent session `in`, and sends to the topic `out`.
pub async fn relay_mqtt(port: u16, count: usize) {
    let connect = |session: &str| {
        let mut options = MqttOptions::new(session, "127.0.0.1", port);
        let mut network = rumqttc::NetworkOptions::new();
        network.set_tcp_nodelay(true);
        options.set_clean_start(false).set_manual_acks(true).set_receive_maximum(Some(WINDOW));
        options.set_network_options(network);
        // Mosquitto sends a backlog beyond the receive maximum, and the two loops must never wait for each other.
        AsyncClient::new(options, count)
    };
    let ((input, mut arrivals), (output, mut answers)) = (connect("in"), connect("relay"));
    let (sent, mut unconfirmed) = mpsc::unbounded_channel();
    let forwarding = tokio::spawn(async move {
        loop {
            if let Event::Incoming(Incoming::Publish(message)) = arrivals.poll().await.unwrap() {
                let body = message.payload.clone();
                sent.send(message).unwrap();
                output.publish("out", QoS::AtLeastOnce, false, body).await.unwrap();
            }
        }
    });
    for _ in 0..count {
        while !matches!(answers.poll().await.unwrap(), Event::Incoming(Incoming::PubAck(_))) {}
        input.ack(&unconfirmed.recv().await.unwrap()).await.unwrap();
    }
    forwarding.abort();
}
