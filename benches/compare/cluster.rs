//! The processes of one run, and the conversation with their workers.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader, Write},
    process::{self, Child, ChildStdin, Stdio},
    sync::mpsc::{self, Receiver},
    thread,
    time::{Duration, Instant},
};

use tempfile::TempDir;

use crate::{
    cases::Case,
    client::{START_LIMIT, connect},
    hosts::Hosts,
    load::{Command, Result, Seat, tally::Report},
};

const ANSWER_LIMIT: Duration = Duration::from_secs(150);
const MESH_POLL: Duration = Duration::from_millis(100);
/// Polls between two probes of a node that not everyone has heard.
const POLLS_PER_PROBE: u32 = 5;
const LOG: &str = "log";
const LOG_LINES_SHOWN: usize = 10;

struct Worker {
    commands: ChildStdin,
    reports: Receiver<String>,
}

/// Dropping it ends every process.
pub struct Cluster {
    children: Vec<Child>,
    workers: Vec<Worker>,
    round: u16,
    directory: TempDir,
    /// `None` on loopback.
    pub hosts: Option<Hosts>,
}

impl Cluster {
    /// Starts every node, and returns once the mesh is verified.
    pub fn start(case: &Case) -> Result<Self> {
        // Beside the build, so that a voter's syncs go to a real disk.
        let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
        let Case { workload, system } = case;
        let hosts = workload.network.map(|network| Hosts::new(network, workload.nodes)).transpose()?;
        let mut cluster = Self { children: Vec::new(), workers: Vec::new(), round: 0, directory, hosts };
        for index in 0..workload.nodes {
            let (directory, has_own_host) = (cluster.directory.path().to_owned(), cluster.hosts.is_some());
            let seat = Seat {
                index,
                nodes: workload.nodes,
                directory,
                window: system.window(workload),
                has_own_host,
            };
            if let Some(server) = system.server(&seat, workload.node_flags(index)) {
                let log = cluster.log()?;
                cluster.spawn(cluster.on_host(index, server).stdin(Stdio::null()).stdout(log))?;
                if !has_own_host {
                    let port = ([127, 0, 0, 1], Seat::client_port(index)).into();
                    connect(port).map_err(|error| cluster.failure(&error.to_string()))?;
                }
            }
            cluster.start_worker(cluster.on_host(index, system.worker(&seat)?))?;
        }
        cluster.verify_mesh(case.workload.publishers)?;
        Ok(cluster)
    }

    pub fn process_ids(&self) -> impl Iterator<Item = u32> {
        self.children.iter().map(Child::id)
    }

    /// Starts counting afresh at every worker.
    pub fn begin_round(&mut self, until_ns: Option<u64>) -> Result<()> {
        self.round += 1;
        self.ask_all(Command::Begin { round: self.round, until_ns }).map(drop)
    }

    pub fn ask_all(&mut self, command: Command) -> Result<Vec<Report>> {
        self.ask_first(self.workers.len(), command)
    }

    /// Gives `command` to the first `count` workers at once, and waits for them all.
    pub fn ask_first(&mut self, count: usize, command: Command) -> Result<Vec<Report>> {
        self.ask(&(0..count).collect::<Vec<_>>(), command)
    }

    /// Runs a program on a node's host until the cluster ends, and returns its first line.
    pub fn run_beside(&mut self, index: usize, command: process::Command) -> Result<String> {
        let output = self.spawn(self.on_host(index, command).stdout(Stdio::piped()))?.stdout.take();
        let line = BufReader::new(output.expect("it is piped")).lines().next();
        Ok(line.ok_or_else(|| self.failure("a client has failed"))??)
    }

    /// `complaint`, with the last words of the cluster's processes.
    pub fn failure(&self, complaint: &str) -> String {
        let log = fs::read_to_string(self.directory.path().join(LOG)).unwrap_or_default();
        let lines: Vec<_> = log.lines().collect();
        format!("{complaint}\n{}", lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..].join("\n"))
    }

    fn ask(&mut self, indices: &[usize], command: Command) -> Result<Vec<Report>> {
        let line = serde_json::to_string(&command)? + "\n";
        for &index in indices {
            // A worker that has died is noticed below.
            let _ = self.workers[index].commands.write_all(line.as_bytes());
        }
        let report = |&index: &usize| match self.workers[index].reports.recv_timeout(ANSWER_LIMIT) {
            Ok(line) => Ok(serde_json::from_str(&line)?),
            Err(_) => Err(self.failure(&format!("worker {index} does not answer")).into()),
        };
        indices.iter().map(report).collect()
    }

    fn log(&self) -> Result<File> {
        Ok(File::options().create(true).append(true).open(self.directory.path().join(LOG))?)
    }

    fn spawn(&mut self, command: &mut process::Command) -> Result<&mut Child> {
        let child = command.stderr(self.log()?).spawn();
        self.children
            .push(child.map_err(|error| format!("cannot run {:?}: {error}", command.get_program()))?);
        Ok(self.children.last_mut().expect("just pushed"))
    }

    fn start_worker(&mut self, mut command: process::Command) -> Result<()> {
        let child = self.spawn(command.stdin(Stdio::piped()).stdout(Stdio::piped()))?;
        let (commands, output) = child.stdin.take().zip(child.stdout.take()).expect("both are piped");
        let (lines, reports) = mpsc::channel();
        let mut output = BufReader::new(output).lines().map_while(std::io::Result::ok);
        thread::spawn(move || output.try_for_each(|line| lines.send(line)));
        self.workers.push(Worker { commands, reports });
        Ok(())
    }

    fn on_host(&self, index: usize, command: process::Command) -> process::Command {
        self.hosts.as_ref().map(|hosts| hosts.on(index, &command)).unwrap_or(command)
    }

    /// Waits until every node knows its peers and has had a message from every publisher.
    fn verify_mesh(&mut self, publishers: usize) -> Result<()> {
        let start = Instant::now();
        let mut polls = 0;
        while start.elapsed() < START_LIMIT {
            let reports = self.ask_all(Command::Report)?;
            if reports.iter().all(|report| report.meshed) {
                let is_unheard = |&publisher: &usize| {
                    let mut others = reports.iter().enumerate().filter(|(index, _)| *index != publisher);
                    others.any(|(_, report)| report.delivered[publisher] == 0)
                };
                let unheard: Vec<_> = (0..publishers).filter(is_unheard).collect();
                if unheard.is_empty() {
                    return Ok(());
                }
                if polls % POLLS_PER_PROBE == 0 {
                    self.ask(&unheard, Command::Probe)?;
                }
                polls += 1;
            }
            thread::sleep(MESH_POLL);
        }
        Err(self.failure("the mesh did not form").into())
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        for child in &mut self.children {
            let _ = child.kill();
        }
        for child in &mut self.children {
            let _ = child.wait();
        }
    }
}
