//! The baselines: what the same libraries do with the same traffic and no filter.

use crate::support::{Folder, Process};
use async_nats::jetstream::{consumer::pull, message::PublishMessage};
use axum::{Json, Router, body::Bytes, routing::post};
use futures_util::StreamExt;
use std::io::Write;
use tokio::sync::oneshot;

/// The variable that makes this program a baseline: `log`, `plain URL` or `addressed URL`.
pub const ROLE: &str = "BARE_ROLE";

pub fn start(folder: &Folder, role: &str) -> (Process, String) {
    let mut command = std::process::Command::new(std::env::current_exe().unwrap());
    command.current_dir(folder.path()).env(ROLE, role);
    let mut process = Process::start(command);
    let address = process.word_after("ready at ");
    (process, address)
}

pub fn serve(role: &str) {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    match role.split_once(' ') {
        Some((kind, url)) => runtime.block_on(relay(url, kind == "addressed")),
        None => runtime.block_on(log()),
    }
}

/// Appends each body to a file, and answers after an fsync that all waiting requests share.
async fn log() {
    let (queue, queued) = std::sync::mpsc::channel::<(Bytes, oneshot::Sender<u64>)>();
    std::thread::spawn(move || {
        let mut file = std::fs::File::create("log").unwrap();
        let mut ids = 1..;
        while let Ok(first) = queued.recv() {
            let (bodies, waiting): (Vec<_>, Vec<_>) = [first].into_iter().chain(queued.try_iter()).unzip();
            file.write_all(&bodies.concat()).and_then(|()| file.sync_all()).unwrap();
            waiting.into_iter().zip(&mut ids).for_each(|(answer, id)| _ = answer.send(id));
        }
    });
    let append = async move |body: Bytes| {
        let (answer, id) = oneshot::channel();
        queue.send((body, answer)).unwrap();
        Json(serde_json::json!({"id": id.await.unwrap()}))
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    println!("ready at {}", listener.local_addr().unwrap());
    axum::serve(listener, Router::new().route("/v1/documents", post(append))).await.unwrap();
}

/// Pulls, republishes, and acknowledges once the copy is stored. An addressed copy costs the server
/// what a delivery does: it has a message id, and one of 100,000 subjects.
async fn relay(url: &str, is_addressed: bool) {
    let jetstream = async_nats::jetstream::new(async_nats::connect(url).await.unwrap());
    let consumer =
        jetstream.get_consumer_from_stream::<pull::Config, _, _>("twigcast-workers", "TWIGCAST_IN").await.unwrap();
    let messages = consumer.stream().max_messages_per_batch(2048).messages().await.unwrap();
    println!("ready at {url}");
    let forward = async |message: Result<async_nats::jetstream::Message, _>| {
        let message = message.unwrap();
        let mut copy = PublishMessage::build().payload(message.payload.clone());
        let mut subject = "twigcast.out.s".to_owned();
        if is_addressed {
            copy = copy.message_id(message.info().unwrap().stream_sequence.to_string());
            subject += &fastrand::u32(..100_000).to_string();
        }
        jetstream.send_publish(subject, copy).await.unwrap().await.unwrap();
        message.ack().await.unwrap();
    };
    messages.for_each_concurrent(2048, forward).await;
}
