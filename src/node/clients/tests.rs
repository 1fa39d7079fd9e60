//! The port with real sockets and a made-up clock, so that minutes of a pause take none.

use std::{
    io::{ErrorKind, Read, Write},
    mem,
    net::{Shutdown, TcpStream},
    time::{Duration, Instant},
};

use mio::{Events, Poll, Waker};

use super::{Clients, overflow::MAX_OVERFLOW_BYTES};
use crate::{
    net::Listener,
    node::{
        base::{Config, Credentials, Source},
        bridge::Inbox,
    },
    protocol::{Core, Delivery, Now, Time},
    pubsub::{Envelope, Hub},
};

const SIZE: usize = 20_000;
const WRITE_TIMEOUT: Duration = Duration::from_secs(60);

/// A node, and a client that floods it with numbered messages. Like Go's, it drops the rest of a write that times out.
struct Scene {
    poll: Poll,
    clients: Clients,
    core: Core,
    hub: Hub,
    now: Now,
    socket: TcpStream,
    unwritten: Vec<u8>,
    write_began: Time,
    begun: usize,
    timeouts: usize,
    heard: Vec<u8>,
}

fn payload(number: usize) -> String {
    format!("{number:08}").repeat(SIZE / 8)
}

impl Scene {
    /// The core takes no turns before [`Self::resume`], so it soon has no room.
    fn new(lang: &str) -> Self {
        let (poll, config, now) = (Poll::new().unwrap(), Config::default(), Now::default());
        let listener =
            Listener::bind(([127, 0, 0, 1], 0).into(), poll.registry(), Source::ClientListener.into())
                .unwrap();
        let socket = TcpStream::connect(listener.addr()).unwrap();
        socket.set_nonblocking(true).unwrap();
        let inbox = Inbox::new(Waker::new(poll.registry(), Source::Inbox.into()).unwrap());
        let core = Core::new(config.settings(config.bind), [0; 32], now).unwrap();
        Self {
            clients: Clients::new(
                Some(listener),
                &config,
                Credentials::load(&config).unwrap(),
                ("a", core.id()),
                inbox,
            ),
            hub: Hub::new(&core, now.time),
            unwritten: format!("CONNECT {{\"verbose\":false,\"lang\":\"{lang}\"}}\r\n").into(),
            write_began: now.time,
            begun: 0,
            timeouts: 0,
            heard: Vec::new(),
            poll,
            core,
            now,
            socket,
        }
    }

    /// Returns whether anything has happened.
    fn turn(&mut self) -> bool {
        let mut events = Events::with_capacity(8);
        let is_due = self.clients.deadline(&self.core, &self.hub) <= self.now.time;
        self.poll.poll(&mut events, Some(Duration::from_millis(if is_due { 0 } else { 2 }))).unwrap();
        for event in &events {
            match event.token().into() {
                Source::Client(slot) => self.clients.handle_ready(slot, event),
                _ => self.clients.handle_listener_ready(),
            }
        }
        self.clients.accept(self.poll.registry(), self.now.time, true);
        self.clients.serve(&mut self.core, &mut self.hub, self.now);
        self.clients.flush(&mut self.hub.engine, self.now.time);
        let _ = self.socket.read_to_end(&mut self.heard);
        is_due || !events.is_empty()
    }

    /// Writes until the socket is full, with new messages up to the number `until`.
    fn write(&mut self, until: usize) {
        if !self.unwritten.is_empty() && self.now.time >= self.write_began + WRITE_TIMEOUT {
            self.timeouts += 1;
            self.unwritten.clear();
        }
        while !self.unwritten.is_empty() || self.begun < until {
            if self.unwritten.is_empty() {
                self.unwritten = format!("PUB a {SIZE}\r\n{}\r\nPING\r\n", payload(self.begun)).into();
                (self.begun, self.write_began) = (self.begun + 1, self.now.time);
            }
            match self.socket.write(&self.unwritten) {
                Ok(written) => drop(self.unwritten.drain(..written)),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Err(_) => return self.unwritten.clear(),
            }
        }
    }

    fn flood(&mut self, seconds: u64) {
        for _ in 0..seconds {
            self.write(usize::MAX);
            while self.turn() {
                self.write(usize::MAX);
            }
            self.now.time = self.now.time + Duration::from_secs(1);
        }
    }

    /// Ends the pause, and counts the messages until `is_done`. They must be whole and in order.
    fn resume(&mut self, is_done: impl Fn(&Self, usize) -> bool) -> usize {
        let (started, mut count) = (Instant::now(), 0);
        while !is_done(self, count) {
            assert!(started.elapsed() < Duration::from_secs(90), "only {count} of {}", self.begun);
            self.now.time = self.now.time + Duration::from_millis(5);
            self.write(self.begun);
            self.turn();
            self.core.advance(self.now);
            while let Some(Delivery::Batch(batch)) = self.core.poll_delivery(self.now) {
                for message in batch.messages.iter() {
                    assert!(Envelope::decode(message).unwrap().body == payload(count).as_bytes(), "{count}");
                    count += 1;
                }
            }
        }
        count
    }

    fn times_heard(&self, text: &str) -> usize {
        String::from_utf8_lossy(&self.heard).matches(text).count()
    }
}

#[test]
fn a_long_pause_times_no_write_out_and_loses_nothing() {
    let mut scene = Scene::new("go");
    scene.flood(200);
    assert_eq!((scene.timeouts, scene.times_heard("-ERR")), (0, 0));
    let overflow = scene.clients.overflow();
    let (accepted, pongs) = (scene.core.counters().published + overflow.messages, scene.times_heard("PONG"));
    assert!((accepted - 1..=accepted).contains(&(pongs as u64)), "each message has a PING behind it");
    let mark = overflow.latest;
    assert!(overflow.released() < mark);
    scene.resume(|scene, count| count == scene.begun);
    assert!(scene.clients.overflow().bytes == 0 && scene.clients.overflow().released() >= mark);
}

#[test]
fn without_memory_a_publisher_is_dropped_and_nothing_torn_is_read() {
    let mut scene = Scene::new("go");
    scene.flood(50);
    scene.clients.overflow_mut().bytes += MAX_OVERFLOW_BYTES;
    scene.flood(140);
    assert!(scene.timeouts > 0 && scene.times_heard("-ERR 'Stale Connection'") == 1);
    let vouched_for = scene.times_heard("PONG");
    let count = scene
        .resume(|scene, count| scene.clients.is_empty() && count as u64 == scene.core.counters().published);
    assert!(count > vouched_for, "what had arrived in the socket counts too");
}

#[test]
fn a_node_that_was_frozen_reads_nothing_torn() {
    let mut scene = Scene::new("go");
    scene.flood(2);
    scene.now.time = scene.now.time + WRITE_TIMEOUT;
    scene.flood(2);
    assert_eq!((scene.timeouts, scene.times_heard("-ERR 'Stale Connection'")), (1, 1));
    scene.resume(|scene, _| scene.clients.is_empty());
}

#[test]
fn a_client_that_leaves_a_frozen_node_and_comes_back_keeps_its_order() {
    let mut scene = Scene::new("java");
    while scene.turn() {}
    scene.write(20);
    scene.now.time = scene.now.time + Duration::from_secs(30);
    scene.socket.shutdown(Shutdown::Write).unwrap();
    // A message that is cut short is lost with its connection.
    scene.begun -= usize::from(scene.unwritten.len() > "PING\r\n".len());
    scene.unwritten.clear();
    let again = TcpStream::connect(scene.socket.peer_addr().unwrap()).unwrap();
    again.set_nonblocking(true).unwrap();
    let _old = mem::replace(&mut scene.socket, again);
    scene.write(scene.begun + 2);
    scene.resume(|scene, count| count == scene.begun);
}

#[test]
fn a_client_that_waits_for_ever_is_only_paused() {
    let mut scene = Scene::new("python3");
    scene.flood(59);
    assert_eq!((scene.clients.overflow().bytes, scene.times_heard("-ERR")), (0, 0));
}

#[test]
fn a_publisher_that_is_never_paused_is_left_alone() {
    let mut scene = Scene::new("go");
    for second in 1..100 {
        scene.write(second);
        scene.now.time = scene.now.time + Duration::from_secs(1);
        while scene.turn() {}
        scene.core.advance(scene.now);
        while scene.core.poll_delivery(scene.now).is_some() {}
    }
    assert_eq!((scene.clients.overflow().latest, scene.times_heard("-ERR")), (0, 0));
}
