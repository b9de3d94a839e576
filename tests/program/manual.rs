//! The commands in the README and the docs, run as they are written, but for the broker's port.

use crate::support::{Broker, Folder, Process, finish, wait_until};
use rustix::process::{Pid, Signal, kill_process_group};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
/// A block that names one of these needs another server, or changes the system.
const ELSEWHERE: [&str; 9] =
    ["nats", "mosquitto", "rabbitmq", "activemq", "mqtt", "amqp", "stomp", "https://", "sudo "];
const BUILDING: [&str; 3] = ["cargo ", "pip ", "scripts/"];
/// These run until they are interrupted.
const ENDLESS: [&str; 4] = ["curl -N", "twigcast sub ", "twigcast serve", "tail "];

/// The page's commands, each with the output that a `console` block shows for it.
fn commands(page: &str) -> Vec<(String, String)> {
    let mut commands: Vec<(String, String)> = Vec::new();
    for block in page.split("```").skip(1).step_by(2).filter(|block| !ELSEWHERE.iter().any(|name| block.contains(name)))
    {
        let (language, body) = block.split_once('\n').unwrap();
        for line in body.replace("\\\n", "").lines() {
            match (language, line.strip_prefix("$ ")) {
                ("sh", _) if !line.is_empty() => commands.push((line.into(), String::new())),
                ("console", Some(command)) => commands.push((command.into(), String::new())),
                ("console", None) => commands.last_mut().unwrap().1 += &format!("{line}\n"),
                _ => {}
            }
        }
    }
    commands
}

fn shell(folder: &Folder, broker: &Broker, line: &str) -> Command {
    let programs = Path::new(env!("CARGO_BIN_EXE_twigcast")).parent().unwrap();
    let line = line.replace("localhost:7457", broker.address());
    let mut shell = Command::new("sh");
    shell
        .arg("-c")
        .arg(format!("curl() {{ command curl --silent --show-error --fail \"$@\"; }}\n{}", line.trim_end_matches('&')));
    shell.current_dir(folder.path()).env_clear().process_group(0);
    shell.env("PATH", format!("{}:{}", programs.display(), std::env::var("PATH").unwrap()));
    shell.env("TWIGCAST_URL", &broker.url).env("TWIGCAST_LISTEN", "127.0.0.1:0");
    shell
}

/// Returns how many commands it ran.
fn follow(page: &Path) -> usize {
    let folder = Folder::new();
    for name in ["examples", "subscriptions"] {
        std::os::unix::fs::symlink(Path::new(ROOT).join(name), folder.path().join(name)).unwrap();
    }
    let order = folder.read("examples/documents/order-1001.xml");
    folder.write("orders.log", &order);
    let mut broker = Broker::start(&folder, &["--store"]);
    let mut commands = commands(&std::fs::read_to_string(page).unwrap());
    for (line, _) in &mut commands {
        if let Some((_, arguments)) = line.strip_prefix("cargo run ").and_then(|rest| rest.split_once(" -- ")) {
            *line = format!("twigcast {arguments}");
        }
    }
    commands.retain(|(line, _)| line != "twigcast serve &" && !BUILDING.iter().any(|start| line.starts_with(start)));
    for (line, shown) in &commands {
        if let Some(arguments) = line.strip_prefix("twigcast serve ").and_then(|rest| rest.strip_suffix(" &")) {
            broker.process.stop();
            std::fs::remove_dir_all(folder.path().join("twigcast-data")).unwrap();
            broker = Broker::start(&folder, &arguments.split(' ').collect::<Vec<_>>());
            continue;
        }
        if ENDLESS.iter().any(|start| line.starts_with(start)) && !line.contains("--no-follow") {
            let mut process = Process::start(shell(&folder, &broker, line));
            wait_until(line, || {
                assert!(process.child.try_wait().unwrap().is_none(), "{line} ended");
                broker.publish(order.clone());
                ["<order", "listening on"].iter().any(|sign| process.log().contains(sign))
            });
            kill_process_group(Pid::from_child(&process.child), Signal::KILL).unwrap();
            continue;
        }
        let ran = finish(shell(&folder, &broker, line), b"");
        let status = i32::from(shown.contains("does not match"));
        assert_eq!(ran.status, status, "{}: {line}\n{}", page.display(), ran.err);
        assert!(shown.is_empty() || ran.out == *shown, "{}: {line}\n{}", page.display(), ran.out);
    }
    commands.len()
}

#[test]
fn the_manuals_commands_do_what_it_says() {
    let pages = std::fs::read_dir(Path::new(ROOT).join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let in_docs: usize =
        pages.filter(|page| page.extension().is_some_and(|end| end == "md")).map(|page| follow(&page)).sum();
    assert!(follow(&Path::new(ROOT).join("README.md")) >= 4 && in_docs >= 20, "{in_docs}");
}

#[test]
fn each_command_has_a_man_page() {
    let folder = Folder::new();
    folder.run(&["manual", "man"], "").ok();
    for (page, option) in
        [("twigcast-serve.1", "listen"), ("twigcast-store-search.1", "count"), ("twigcast.1", "filter")]
    {
        crate::support::assert_contains(&String::from_utf8(folder.read(&format!("man/{page}"))).unwrap(), option);
    }
}
