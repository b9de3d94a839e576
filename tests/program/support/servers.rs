//! Mosquitto, RabbitMQ and ActiveMQ from Debian's packages, each in a folder of its own and kept small.

use super::{Folder, Process, wait_until};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

/// Below the range that the system gives to outgoing connections, so it stays free while its server restarts.
pub fn free_port() -> u16 {
    static TRIED: AtomicU32 = AtomicU32::new(0);
    let next = || (12_000 + (std::process::id() % 200 * 100 + TRIED.fetch_add(1, Ordering::Relaxed)) % 20_000) as u16;
    std::iter::repeat_with(next).find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok()).unwrap()
}

/// The tables of a source and an outlet with this name, whose server never comes.
pub fn absent_bridges(name: &str) -> String {
    let keys = format!("name = '{name}'\nurl = 'mqtt://127.0.0.1:{}'", free_port());
    format!("[[source]]\n{keys}\nfrom = '<i>in</i>'\n[[outlet]]\n{keys}\nto = 'out'\n")
}

/// Another message broker.
pub struct Server {
    pub process: Process,
    pub url: String,
    pub port: u16,
    command: Box<dyn Fn() -> Command + Send + Sync>,
    /// What it prints when it is ready.
    ready: &'static str,
    /// Erlang's name server, which RabbitMQ would otherwise start as a daemon.
    _helper: Option<Process>,
    _folder: Folder,
}

impl Server {
    fn start(
        (scheme, port): (&str, u16),
        folder: Folder,
        ready: &'static str,
        helper: Option<Process>,
        command: impl Fn(&Path) -> Command + Send + Sync + 'static,
    ) -> Server {
        let path = folder.path().to_owned();
        let command = Box::new(move || {
            let mut command = command(&path);
            command.current_dir(&path);
            command
        });
        let (process, url) = (Process::start(command()), format!("{scheme}://127.0.0.1:{port}"));
        let mut server = Server { process, url, port, command, ready, _helper: helper, _folder: folder };
        server.wait();
        server
    }

    fn wait(&mut self) {
        self.process.word_after(self.ready);
        wait_until("the server's port", || TcpStream::connect(("127.0.0.1", self.port)).is_ok());
    }

    /// Kills it. Mosquitto is asked to stop instead, since only then does it write its sessions to disk.
    pub fn stop(&mut self) {
        if self.url.starts_with("mqtt") { _ = self.process.stop() } else { self.process.kill() }
    }

    /// Starts it on the same port and data.
    pub fn start_again(&mut self) {
        self.process = Process::start((self.command)());
        self.wait();
    }

    /// With further lines of config.
    pub fn mosquitto(config: &str) -> Server {
        let (folder, port) = (Folder::new(), free_port());
        let own = format!(
            "per_listener_settings true\nuser root\npersistence true\nmax_queued_messages 1000000\n\
             set_tcp_nodelay true\nlistener {port} 127.0.0.1\nallow_anonymous true\n"
        );
        folder.write("mosquitto.conf", own + config);
        Server::start(("mqtt", port), folder, " running", None, |_| {
            let mut command = Command::new("/usr/sbin/mosquitto");
            command.args(["-c", "mosquitto.conf"]);
            command
        })
    }

    /// With further lines of config, and plugins.
    pub fn rabbitmq(config: &str, plugins: &[&str]) -> Server {
        const SMALL: &str = "+S 2:2 +SDcpu 1 +SDio 2 +sbwt none +sbwtdcpu none +sbwtdio none";
        const LOCAL: &str = "-start_epmd false -kernel inet_dist_use_interface {127,0,0,1}";
        let (folder, [port, names, nodes]) = (Folder::new(), [(); 3].map(|()| free_port()));
        let own = format!(
            "listeners.tcp.1 = 127.0.0.1:{port}\nlog.console = true\nlog.file = false\n\
             vm_memory_high_watermark.absolute = 1GB\n"
        );
        folder.write("rabbitmq.conf", own + config);
        folder.write("plugins", format!("[{}].", plugins.join(",")));
        let mut epmd = Command::new("epmd");
        epmd.args(["-address", "127.0.0.1", "-port", &names.to_string()]);
        Server::start(("amqp", port), folder, "Server startup complete", Some(Process::start(epmd)), move |path| {
            let mut command = Command::new("/usr/lib/rabbitmq/bin/rabbitmq-server");
            command.env("HOME", path).env("ERL_EPMD_PORT", names.to_string());
            command.env("RABBITMQ_NODENAME", "test@localhost").env("RABBITMQ_DIST_PORT", nodes.to_string());
            command.env("RABBITMQ_CONFIG_FILE", path.join("rabbitmq.conf"));
            command.env("RABBITMQ_ENABLED_PLUGINS_FILE", path.join("plugins"));
            command.env("RABBITMQ_MNESIA_BASE", path.join("data")).env("RABBITMQ_LOG_BASE", path.join("logs"));
            command.env("RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS", format!("{SMALL} {LOCAL}"));
            // With this the script becomes the server, so that killing the process leaves nothing behind.
            command.env("RUNNING_UNDER_SYSTEMD", "true");
            command
        })
    }

    /// With parameters for its STOMP connector, and options for Java.
    pub fn activemq(parameters: &str, options: &'static [&str]) -> Server {
        const SPRING: &str = "http://www.springframework.org/schema/beans";
        const CORE: &str = "http://activemq.apache.org/schema/core";
        let (folder, port) = (Folder::new(), free_port());
        let config = format!(
            "<beans xmlns='{SPRING}' xmlns:xsi='http://www.w3.org/2001/XMLSchema-instance'
                xsi:schemaLocation='{SPRING} {SPRING}/spring-beans-2.0.xsd {CORE} {CORE}/activemq-core.xsd'>
              <broker xmlns='{CORE}' useJmx='false' advisorySupport='false' dataDirectory='data'>
                <persistenceAdapter><kahaDB directory='data/kahadb'/></persistenceAdapter>
                <transportConnectors><transportConnector uri='stomp://127.0.0.1:{port}{parameters}'/></transportConnectors>
              </broker>
            </beans>"
        );
        folder.write("activemq.xml", config);
        Server::start(("stomp", port), folder, "Loading message broker", None, move |_| {
            let mut command = Command::new("java");
            command.args(["-Xmx512m", "-XX:+UseSerialGC", "-XX:-UsePerfData"]).args(options);
            command.args(["-Dactivemq.home=/usr/share/activemq", "-Dactivemq.base=.", "-Dactivemq.conf=."]);
            command.args(["-jar", "/usr/share/activemq/bin/activemq.jar", "start", "xbean:file:activemq.xml"]);
            command
        })
    }
}
