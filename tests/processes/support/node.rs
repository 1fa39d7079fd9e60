//! `rumord node` on free ports.

use std::{
    io::{Read, Write},
    net::{SocketAddr, TcpStream},
    ops::{Deref, DerefMut},
    process::Command,
    sync::atomic::{AtomicU16, Ordering::Relaxed},
};

use serde_json::Value;

use super::{Client, Finished, PATIENCE, Process, eventually, rumord};

pub struct NodeProcess {
    process: Process,
    pub sender: String,
    pub gossip: SocketAddr,
    pub client: SocketAddr,
    pub http: SocketAddr,
}

impl NodeProcess {
    pub const FREE_PORTS: &str = "--bind 127.0.0.1:0 --client 127.0.0.1:0 --http 127.0.0.1:0 --print-addrs";

    pub fn command(flags: &str) -> Command {
        rumord(&format!("node {} --bind {} {flags}", Self::FREE_PORTS, fresh_address()))
    }

    pub fn start(flags: &str) -> Self {
        Self::spawn(&mut Self::command(flags))
    }

    pub fn spawn(command: &mut Command) -> Self {
        Self::of(Process::spawn(command))
    }

    pub fn of(mut process: Process) -> Self {
        eventually("the node listens", || {
            process.stdout().ends_with('\n') || process.child.try_wait().unwrap().is_some()
        });
        let addrs: Value = serde_json::from_str(&process.stdout()).expect("the node did not start");
        let text = |key: &str| addrs[key].as_str().unwrap();
        let [gossip, client, http] = ["gossip", "client", "http"].map(|key| text(key).parse().unwrap());
        Self { sender: text("sender").into(), gossip, client, http, process }
    }

    pub fn connect(&self) -> Client {
        Client::connect(self.client, "")
    }

    /// A client whose subscription is in force.
    pub fn subscribe(&self, filter: &str) -> Client {
        let mut client = self.connect();
        client.send(format!("SUB {filter} 1\r\n"));
        client.sync();
        client
    }

    /// A command that talks to this node.
    pub fn tool(&self, words: &str) -> Command {
        rumord(&format!("{words} --server {}", self.client))
    }

    pub fn run(&self, words: &str) -> Finished {
        Process::run(&mut self.tool(words), b"")
    }

    /// `rumord sub`, once it has subscribed.
    pub fn sub(&self, words: &str) -> Process {
        let process = Process::spawn(&mut self.tool(&format!("sub {words}")));
        process.await_log("subscribed");
        process
    }

    /// Sends raw bytes to the HTTP port, and returns the status code and the body.
    pub fn http_exchange(&self, request: &[u8]) -> (u16, String) {
        let mut socket = TcpStream::connect(self.http).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.write_all(request).unwrap();
        let mut response = String::new();
        socket.read_to_string(&mut response).unwrap();
        (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.into())
    }

    pub fn get(&self, path: &str) -> (u16, String) {
        self.http_exchange(format!("GET {path} HTTP/1.1\r\nHost: test\r\n\r\n").as_bytes())
    }

    pub fn status(&self) -> Value {
        serde_json::from_str(&self.get("/status").1).unwrap()
    }

    /// The sum of the series whose names start like this, after `rumord_`.
    #[track_caller]
    pub fn metric(&self, start: &str) -> f64 {
        let (text, start) = (self.get("/metrics").1, format!("rumord_{start}"));
        let values = text
            .lines()
            .filter(|line| line.starts_with(&start))
            .map(|line| line.rsplit(' ').next().unwrap().parse().unwrap());
        values.reduce(|sum: f64, value| sum + value).expect("no such metric")
    }

    /// The names of the members in this state.
    pub fn members(&self, state: &str) -> Vec<String> {
        let status = self.status();
        let members = status["members"].as_array().unwrap().iter();
        members
            .filter(|member| member["state"] == state)
            .map(|member| member["name"].as_str().unwrap().into())
            .collect()
    }
}

impl Deref for NodeProcess {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl DerefMut for NodeProcess {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}

/// A loopback address that no other node of this run has had, with port 0.
///
/// Members keep calling one that was killed. If a node of another test got its address, the two clusters would merge.
pub fn fresh_address() -> SocketAddr {
    static NEXT: AtomicU16 = AtomicU16::new(1);
    let [high, low] = NEXT.fetch_add(1, Relaxed).to_be_bytes();
    let run = 1 + (std::process::id() % 250) as u8;
    // Only Linux has all of 127/8 on its loopback.
    (if cfg!(target_os = "linux") { [127, run, high, low] } else { [127, 0, 0, 1] }, 0).into()
}

/// Nodes `n0`, `n1` and so on, once all know each other. `{}` in the flags stands for the name.
pub fn cluster(size: usize, flags: &str) -> Vec<NodeProcess> {
    let mut nodes: Vec<NodeProcess> = Vec::new();
    for name in (0..size).map(|index| format!("n{index}")) {
        let join = nodes.first().map_or(String::new(), |seed| format!("--join {}", seed.gossip));
        nodes.push(NodeProcess::start(&format!("--name {name} {join} {}", flags.replace("{}", &name))));
    }
    await_members(&nodes);
    nodes
}

#[track_caller]
pub fn await_members(nodes: &[NodeProcess]) {
    for node in nodes {
        eventually("all nodes see each other alive", || node.members("alive").len() == nodes.len());
    }
}
