//! Faults in mid-stream. Afterwards the output must be exactly the expected set.

use crate::nats::runtime;
use crate::support::{Broker, Folder, NatsServer, PATIENCE, eventually, header, read_stream, wait_until};
use async_nats::jetstream::{self, message::PublishMessage};
use futures_util::{StreamExt, stream};
use std::collections::HashSet;
use std::time::{Duration, Instant};

const DOCUMENTS: usize = 4000;
const DIVISORS: [usize; 3] = [2, 3, 7];

struct Run {
    runtime: tokio::runtime::Runtime,
    jetstream: jetstream::Context,
    workers: Vec<Broker>,
    /// A restarted server may forget the id of a finished input, and take its publisher's retry for
    /// a new one. No other fault excuses a repeat.
    may_repeat_inputs: bool,
    _folder: Folder,
}

/// Publishes as a careful client does: again, under the same id, until it is acknowledged.
async fn publish(jetstream: &jetstream::Context, n: usize) {
    let start = Instant::now();
    let message = PublishMessage::build().payload(format!("<a n='{n}'/>").into()).message_id(n.to_string());
    while async { jetstream.send_publish("twigcast.in.test", message.clone()).await?.await }.await.is_err() {
        assert!(start.elapsed() < PATIENCE);
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}

impl Run {
    fn start(servers: &[NatsServer]) -> Run {
        let folder = Folder::new();
        let runtime = runtime();
        let urls = servers.iter().map(|server| &*server.url).collect::<Vec<_>>();
        let replicas = servers.len().to_string();
        let args = [
            "--nats",
            &urls.join(","),
            "--nats-replicas",
            &replicas,
            "--nats-ack-wait",
            "2s",
            "--nats-duplicate-window",
            "10m",
        ];
        let workers: Vec<_> = (0..2).map(|_| Broker::start(&folder, &args)).collect();
        DIVISORS
            .iter()
            .for_each(|divisor| workers[0].subscribe(&format!("by{divisor}"), &format!("/a[@n mod {divisor} = 0]")));
        let jetstream = runtime.block_on(async { jetstream::new(async_nats::connect(urls).await.unwrap()) });
        Run { runtime, jetstream, workers, may_repeat_inputs: false, _folder: folder }
    }

    fn info(&self, name: &str) -> Option<jetstream::stream::Info> {
        self.runtime.block_on(self.jetstream.get_stream(name)).ok().map(|stream| stream.cached_info().clone())
    }

    /// The position up to which the workers have acknowledged every input.
    fn acknowledged(&self) -> Option<u64> {
        let consumer =
            async { self.jetstream.get_stream("TWIGCAST_IN").await.ok()?.consumer_info("twigcast-workers").await.ok() };
        self.runtime.block_on(consumer).map(|info| info.ack_floor.stream_sequence)
    }

    fn survives(mut self, fault: impl FnOnce(&mut Run)) {
        let jetstream = self.jetstream.clone();
        let (release, released) = tokio::sync::oneshot::channel();
        let publishing = self.runtime.spawn(async move {
            let send = |numbers| stream::iter(numbers).for_each_concurrent(32, |n| publish(&jetstream, n));
            send(0..DOCUMENTS - 100).await;
            // However fast the machine, some documents come after the fault.
            released.await.unwrap();
            send(DOCUMENTS - 100..DOCUMENTS).await;
        });
        wait_until("the first deliveries", || self.info("TWIGCAST_OUT").is_some_and(|info| info.state.messages > 100));
        fault(&mut self);
        release.send(()).unwrap();
        self.runtime.block_on(publishing).unwrap();
        // A server that is killed between noting an acknowledgement and removing its message may keep that message.
        wait_until("the workers to finish the input", || {
            self.info("TWIGCAST_IN").is_some_and(|info| {
                info.state.messages == 0
                    || self.may_repeat_inputs && self.acknowledged() >= Some(info.state.last_sequence)
            })
        });

        let delivery = |divisor| {
            (0..DOCUMENTS).step_by(divisor).map(move |n| format!("twigcast.out.by{divisor} by{divisor} <a n='{n}'/>"))
        };
        let mut expected: Vec<_> = DIVISORS.into_iter().flat_map(delivery).collect();
        let state = |name| eventually("the stream", || self.info(name)).state;
        let repeated_inputs =
            if self.may_repeat_inputs { state("TWIGCAST_IN").last_sequence as usize - DOCUMENTS } else { 0 };
        let count = state("TWIGCAST_OUT").messages as usize;
        assert!(count <= expected.len() + DIVISORS.len() * repeated_inputs, "{count} deliveries");
        assert_eq!(state("TWIGCAST_DEAD").messages, 0);
        let messages = self.runtime.block_on(read_stream(&self.jetstream, "TWIGCAST_OUT", count));
        let of_inputs: HashSet<_> =
            messages.iter().map(|out| (out.subject.as_str(), header(out, "Twigcast-Document"))).collect();
        assert_eq!(of_inputs.len(), count, "an input was delivered twice");
        let describe = |out: &async_nats::Message| {
            format!(
                "{} {} {}",
                out.subject,
                header(out, "Twigcast-Subscriptions"),
                String::from_utf8_lossy(&out.payload)
            )
        };
        let mut found: Vec<_> = messages.iter().map(describe).collect();
        found.sort();
        if self.may_repeat_inputs {
            found.dedup();
        }
        expected.sort();
        assert!(found == expected);
    }
}

#[test]
fn one_of_two_workers_is_killed() {
    let servers = [NatsServer::start("")];
    Run::start(&servers).survives(|run| run.workers[0].process.kill());
}

#[test]
fn one_of_two_workers_drains() {
    let servers = [NatsServer::start("")];
    Run::start(&servers).survives(|run| assert_eq!(run.workers[0].process.stop(), Some(0)));
}

#[test]
fn the_server_restarts() {
    let mut servers = [NatsServer::start("")];
    Run { may_repeat_inputs: true, ..Run::start(&servers) }.survives(|_| servers[0].restart());
}

#[test]
fn a_cluster_loses_its_leader() {
    let mut servers = NatsServer::cluster();
    Run::start(&servers).survives(|run| {
        let cluster = eventually("the stream", || run.info("TWIGCAST_OUT")).cluster.unwrap();
        assert_eq!(cluster.replicas.len(), 2);
        servers[cluster.leader.unwrap().parse::<usize>().unwrap()].process.kill();
    });
}
