use super::{PATIENCE, eventually};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};

/// A temporary working directory.
pub struct Folder(tempfile::TempDir);

impl Folder {
    pub fn new() -> Folder {
        Folder(tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap())
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&path, content).unwrap();
        path
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path().join(name)).unwrap()
    }

    pub fn run(&self, args: &[&str], input: impl AsRef<[u8]>) -> Ran {
        finish(command(self, args), input.as_ref())
    }
}

pub fn command(folder: &Folder, args: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_twigcast"));
    command.current_dir(folder.path()).args(args).env_clear();
    command
}

#[derive(Debug)]
pub struct Ran {
    pub status: i32,
    pub bytes: Vec<u8>,
    pub out: String,
    pub err: String,
}

impl Ran {
    pub fn json_lines(&self) -> Vec<Value> {
        self.out.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// What `--stats` printed.
    pub fn stats(&self) -> Value {
        serde_json::from_str(self.err.lines().last().unwrap()).unwrap()
    }

    #[track_caller]
    pub fn ok(self) -> Ran {
        assert_eq!(self.status, 0, "{}", self.err);
        self
    }

    #[track_caller]
    pub fn assert_error(&self, part: &str) {
        assert_eq!(self.status, 2, "{self:?}");
        super::assert_contains(&self.err, part);
    }
}

pub fn finish(mut command: Command, input: &[u8]) -> Ran {
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut stdin = child.stdin.take().unwrap();
    let pid = Pid::from_child(&child);
    let (ended, has_ended) = std::sync::mpsc::channel::<()>();
    let output = std::thread::scope(|scope| {
        // The program may stop before it has read everything.
        scope.spawn(move || stdin.write_all(input).ok());
        // One that never stops fails its test, instead of holding up all.
        scope.spawn(move || has_ended.recv_timeout(PATIENCE).map_err(|_| kill_process(pid, Signal::KILL)));
        child.wait_with_output().inspect(|_| ended.send(()).unwrap_or_default()).unwrap()
    });
    let [out, err] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes).into_owned());
    Ran { status: output.status.code().unwrap_or(-1), bytes: output.stdout, out, err }
}

/// A running program whose output is collected. It is killed when dropped.
pub struct Process {
    pub child: Child,
    log: Arc<Mutex<String>>,
}

impl Process {
    pub fn start(mut command: Command) -> Process {
        let (reader, writer) = std::io::pipe().unwrap();
        let spawned = command.stdin(Stdio::piped()).stdout(writer.try_clone().unwrap()).stderr(writer).spawn();
        let child =
            spawned.unwrap_or_else(|error| panic!("{command:?}: {error}; scripts/test installs what tests need"));
        let log = Arc::new(Mutex::new(String::new()));
        let shared = log.clone();
        std::thread::spawn(move || {
            BufReader::new(reader)
                .lines()
                .map_while(Result::ok)
                .for_each(|line| *shared.lock().unwrap() += &(line + "\n"))
        });
        Process { child, log }
    }

    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    /// The word that follows `marker` in the output, once it is there.
    #[track_caller]
    pub fn word_after(&mut self, marker: &str) -> String {
        eventually(marker, || {
            let found =
                self.log().split_once(marker).map(|(_, rest)| rest.split([' ', '\n', '"']).next().unwrap_or("").into());
            assert!(found.is_some() || self.child.try_wait().unwrap().is_none(), "it ended early");
            found
        })
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn while_paused(&self, work: impl FnOnce()) {
        self.signal(Signal::STOP);
        work();
        self.signal(Signal::CONT);
    }

    pub fn kill(&mut self) {
        let _ = self.child.kill();
        self.child.wait().unwrap();
    }

    /// Asks it to stop, and returns its exit status.
    pub fn stop(&mut self) -> Option<i32> {
        self.signal(Signal::TERM);
        self.exit_status()
    }

    /// Waits for it to end.
    pub fn exit_status(&mut self) -> Option<i32> {
        eventually("the process to end", || self.child.try_wait().unwrap()).code()
    }

    pub fn resident_mebibytes(&self) -> f64 {
        let output = Command::new("ps").args(["-o", "rss=", "-p", &self.child.id().to_string()]).output().unwrap();
        String::from_utf8_lossy(&output.stdout).trim().parse::<f64>().unwrap_or(0.0) / 1024.0
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            eprintln!(
                "--- the end of a process's output:\n{}",
                &log[log.floor_char_boundary(log.len().saturating_sub(1500))..]
            );
        }
    }
}
