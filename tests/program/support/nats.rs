use super::{Broker, Folder, Operator, PATIENCE, Process, free_port};
use async_nats::jetstream::{self, consumer::pull::OrderedConfig};
use futures_util::{StreamExt, TryStreamExt};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

pub struct NatsServer {
    pub process: Process,
    pub url: String,
    program: PathBuf,
    folder: Folder,
}

/// The server that the variable names, or the one that `scripts/test` installed, or else the one on the path.
fn program(variable: &str, name: &str) -> PathBuf {
    let installed = Path::new(env!("CARGO_MANIFEST_DIR")).join("target/tools").join(name);
    std::env::var_os(variable).map_or(if installed.exists() { installed } else { name.into() }, PathBuf::from)
}

fn with_jetstream(config: &str) -> String {
    format!("jetstream {{ store_dir: data, max_file_store: 64G }}\n{config}")
}

fn launch(program: &Path, folder: &Folder, port: &str) -> Process {
    let mut command = Command::new(program);
    command.current_dir(folder.path()).args(["-c", "nats.conf", "-a", "127.0.0.1", "-p", port]);
    Process::start(command)
}

impl NatsServer {
    /// With JetStream, and further lines of config.
    pub fn start(config: &str) -> NatsServer {
        NatsServer::with_config(&with_jetstream(config))
    }

    /// The same with version 2.10, the oldest that is supported.
    pub fn old(config: &str) -> NatsServer {
        NatsServer::of(program("NATS_SERVER_2_10", "nats-server-2.10"), &with_jetstream(config))
    }

    pub fn with_config(config: &str) -> NatsServer {
        NatsServer::of(program("NATS_SERVER", "nats-server"), config)
    }

    fn of(program: PathBuf, config: &str) -> NatsServer {
        let folder = Folder::new();
        folder.write("nats.conf", config);
        let mut process = launch(&program, &folder, "-1");
        NatsServer { url: format!("nats://{}", process.word_after("client connections on ")), process, program, folder }
    }

    /// Three servers, named by their places in the list.
    pub fn cluster() -> Vec<NatsServer> {
        NatsServer::cluster_of(NatsServer::start)
    }

    /// Now and then a leader is elected by two servers, and never takes the third in. Such a cluster is replaced.
    pub fn cluster_of(server: fn(&str) -> NatsServer) -> Vec<NatsServer> {
        let takes_three_replicas = |servers: &Vec<NatsServer>| {
            let (operator, start) = (servers[0].operator(), Instant::now());
            let config = serde_json::json!({"name": "PROBE", "num_replicas": 3});
            let create = || {
                std::thread::sleep(Duration::from_millis(100));
                operator.try_to("STREAM.CREATE.PROBE", &config).is_some()
            };
            std::iter::from_fn(|| (start.elapsed() < PATIENCE / 6).then(create)).any(|is_created| is_created)
        };
        (0..6).map(|_| NatsServer::three(server)).find(takes_three_replicas).expect("no cluster formed")
    }

    fn three(server: fn(&str) -> NatsServer) -> Vec<NatsServer> {
        let ports = [(); 3].map(|()| format!("127.0.0.1:{}", free_port()));
        let routes = ports.each_ref().map(|port| format!("\"nats://{port}\"")).join(",");
        let start = |(name, port)| {
            server(&format!(
                "server_name: \"{name}\"\ncluster {{ name: test, listen: \"{port}\", routes: [{routes}] }}"
            ))
        };
        ports.iter().enumerate().map(start).collect()
    }

    /// Kills it, and starts it on the same port and data.
    pub fn restart(&mut self) {
        self.process.kill();
        self.process = launch(&self.program, &self.folder, self.url.rsplit(':').next().unwrap());
        self.process.word_after("client connections on ");
    }

    pub fn worker(&self, folder: &Folder, args: &[&str]) -> Broker {
        Broker::start(folder, &[&["--nats", &self.url], args].concat())
    }

    pub fn operator(&self) -> Operator {
        Operator::connect(&self.url)
    }

    pub async fn connect(&self) -> (async_nats::Client, jetstream::Context) {
        let client = async_nats::connect(&self.url).await.unwrap();
        (client.clone(), jetstream::new(client))
    }
}

/// Runs a test on the embedded back end, and then on JetStream. It is given a way to start a broker on that state.
pub fn on_both_back_ends(args: &[&str], test: impl Fn(&dyn Fn() -> Broker)) {
    on_both_back_ends_in(args, |_, start| test(start));
}

/// The same, for a test that writes files in the broker's working directory.
pub fn on_both_back_ends_in(args: &[&str], test: impl Fn(&Folder, &dyn Fn() -> Broker)) {
    let folder = Folder::new();
    test(&folder, &|| Broker::start(&folder, args));
    eprintln!("the embedded back end has passed");
    let (folder, server) = (Folder::new(), NatsServer::start(""));
    test(&folder, &|| server.worker(&folder, args));
}

pub fn header<'a>(message: &'a async_nats::Message, name: &str) -> &'a str {
    message.headers.as_ref().and_then(|headers| headers.get(name)).map_or("", |value| value.as_str())
}

/// The first `count` messages of a stream, once it has them.
pub async fn read_stream(jetstream: &jetstream::Context, name: &str, count: usize) -> Vec<async_nats::Message> {
    let read = async {
        // A cluster may place the consumer on a server that has just died.
        loop {
            let open = async {
                jetstream
                    .get_stream(name)
                    .await
                    .ok()?
                    .create_consumer(OrderedConfig::default())
                    .await
                    .ok()?
                    .messages()
                    .await
                    .ok()
            };
            let Some(messages) = open.await else { continue };
            if let Ok(all) = messages.take(count).map_ok(|found| found.message).try_collect().await {
                break all;
            }
        }
    };
    tokio::time::timeout(PATIENCE, read).await.expect("too few messages came")
}
