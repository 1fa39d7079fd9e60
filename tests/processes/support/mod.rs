//! Starts processes, and waits for conditions.

mod connection;
#[path = "../../../src/cli/demo/judge.rs"]
mod judge;
mod nats;
mod node;

use std::{
    io::{Read, Write},
    process::{Child, Command, ExitStatus, Stdio},
    sync::{Arc, Mutex},
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

pub use judge::{Judge, Violation};
pub use nats::{Client, Message};
pub use node::{NodeProcess, await_members, cluster, fresh_address};
pub use rustix::process::Signal;

/// Only a failing test ever waits this long.
pub const PATIENCE: Duration = Duration::from_secs(90);
pub const MIB: usize = 1 << 20;

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(20));
    }
}

/// The command, with its words split at spaces, and no `RUMORD_*` variables of the caller's.
pub fn rumord(words: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_rumord"));
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("RUMORD_")) {
        command.env_remove(name);
    }
    command.args(words.split_whitespace());
    command
}

/// A child whose output is collected, and which is killed when dropped.
pub struct Process {
    pub child: Child,
    output: [Arc<Mutex<Vec<u8>>>; 2],
    readers: Vec<JoinHandle<()>>,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        Self::spawn_with_stderr(command, Stdio::piped())
    }

    pub fn spawn_with_stderr(command: &mut Command, stderr: Stdio) -> Self {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(stderr).spawn().unwrap();
        let output: [Arc<Mutex<Vec<u8>>>; 2] = Default::default();
        let mut pipes: Vec<Box<dyn Read + Send>> = vec![Box::new(child.stdout.take().unwrap())];
        if let Some(stderr) = child.stderr.take() {
            pipes.push(Box::new(stderr));
        }
        let collect = |(mut pipe, sink): (Box<dyn Read + Send>, Arc<Mutex<Vec<u8>>>)| {
            thread::spawn(move || {
                let mut buffer = [0; 1 << 16];
                while let Ok(read @ 1..) = pipe.read(&mut buffer) {
                    sink.lock().unwrap().extend_from_slice(&buffer[..read]);
                }
            })
        };
        Self { child, readers: pipes.into_iter().zip(output.clone()).map(collect).collect(), output }
    }

    /// Runs to the end, with this on standard input.
    pub fn run(command: &mut Command, input: &[u8]) -> Finished {
        let mut process = Self::spawn(command);
        // A command that fails may not read all of it.
        let _ = process.child.stdin.take().unwrap().write_all(input);
        process.finish()
    }

    pub fn stdout(&self) -> String {
        String::from_utf8_lossy(&self.output[0].lock().unwrap()).into_owned()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&self.output[1].lock().unwrap()).into_owned()
    }

    #[track_caller]
    pub fn await_log(&self, text: &str) {
        eventually(&format!("the log says {text:?}"), || self.log().contains(text));
    }

    pub fn signal(&self, signal: Signal) {
        rustix::process::kill_process(rustix::process::Pid::from_child(&self.child), signal).unwrap();
    }

    #[track_caller]
    pub fn finish(&mut self) -> Finished {
        eventually("the process ends", || self.child.try_wait().unwrap().is_some());
        self.readers.drain(..).for_each(|reader| reader.join().unwrap());
        Finished {
            status: self.child.wait().unwrap(),
            stdout: self.output[0].lock().unwrap().clone(),
            stderr: self.log(),
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            eprintln!("--- log of process {} ---\n{}", self.child.id(), self.log());
        }
    }
}

#[must_use]
pub struct Finished {
    pub status: ExitStatus,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Finished {
    #[track_caller]
    pub fn succeeds(self) -> String {
        assert!(
            self.status.success(),
            "{}: {}{}",
            self.status,
            self.stderr,
            String::from_utf8_lossy(&self.stdout)
        );
        String::from_utf8_lossy(&self.stdout).into_owned()
    }

    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        serde_json::from_str(&self.succeeds()).unwrap()
    }

    /// Expects exit status 1, and one error line that holds all these texts.
    #[track_caller]
    pub fn fails_with(self, texts: &[&str]) {
        let errors: Vec<_> = self.stderr.lines().skip_while(|line| !line.starts_with("error: ")).collect();
        let fits = errors.len() == 1 && texts.iter().all(|text| errors[0].contains(text));
        assert!(
            self.status.code() == Some(1) && fits,
            "expected {texts:?}, got {}: {}",
            self.status,
            self.stderr
        );
    }
}
