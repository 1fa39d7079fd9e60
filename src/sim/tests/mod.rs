//! The protocol in scenarios, each judged by the checker as well as by its own question.

mod catching_up;
mod checker;
mod confirmations;
mod delivery;
mod flow;
mod history;
mod hostile;
mod inquiries;
mod keeping;
mod lagging;
mod members;
mod nat;
mod orders;
mod pacing;
mod partitions;
mod paths;
mod profiles;
mod queues;
mod reach;
mod refusals;
mod scale;
mod seeds;
mod services;
mod sizes;
mod total;
mod trees;
mod versions;
mod voters;
mod waits;

use std::{cell::RefCell, collections::BTreeSet, rc::Rc, time::Duration};

use super::{
    Conditions,
    checker::{Excuse, Terms, check, judge},
    history::{Act, MessageId},
    world::{Datagram, World, address, host_at},
};
use crate::{
    protocol::{Core, Counters, Event, Needed, Order, Settings, Spread},
    wire::{self, Codec, MemberState, SenderId},
    wording::{Dialect, Style},
};

type Tape = Rc<RefCell<Vec<Datagram>>>;

const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

const fn millis(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

fn lossy(loss: f64) -> Conditions {
    Conditions { loss, ..Conditions::default() }
}

/// Links of so many Mbit/s, in a data centre.
fn links(mbit: u64) -> Conditions {
    let (delay, jitter) = (Duration::from_micros(250), Duration::from_micros(20));
    Conditions { bandwidth: Some(mbit * 1_000_000), delay, jitter, ..Conditions::default() }
}

/// The settings of node `n<host>` on that host.
fn node(host: usize) -> Settings {
    Settings::new(format!("n{host}"), address(host))
}

fn names(count: usize) -> Vec<String> {
    (0..count).map(|host| format!("n{host}")).collect()
}

const ORDERS: [Order; 5] = [Order::None, Order::Fifo, Order::Causal, Order::Total, Order::Lamport];

/// The settings for a cluster of `size` in any order. Under total order, the first three nodes vote.
fn ordered(order: Order, size: usize) -> impl Fn(usize) -> Settings {
    let list = move |of: Order, count: usize| if order == of { names(count) } else { Vec::new() };
    move |host| Settings {
        order,
        voters: list(Order::Total, 3),
        group: list(Order::Lamport, size),
        ..node(host)
    }
}

/// Nodes that have all joined through host 0.
fn cluster(size: usize, conditions: Conditions, settings: impl Fn(usize) -> Settings) -> World {
    let mut world = World::new(1, conditions);
    for host in 0..size {
        world.start(settings(host), &[0]);
    }
    world.expect(secs(30), "the cluster forms", World::is_whole);
    world
}

/// The same in the network's zones, once they have settled.
fn settled_cluster(size: usize, conditions: Conditions, settings: impl Fn(usize) -> Settings) -> World {
    let mut world =
        cluster(size, conditions, |host| Settings { zone: conditions.zone_of(host), ..settings(host) });
    world.expect(secs(30), "the nodes are certain", |world| {
        world.running().all(|(_, core)| core.peers.is_certain)
    });
    world
}

/// Every running node publishes, `rounds` times.
fn chatter(world: &mut World, rounds: usize) {
    for _ in 0..rounds {
        for run in 0..world.runs.len() {
            world.publish(run, [20]);
        }
        world.run_for(millis(10));
    }
}

fn flags() -> Dialect {
    Dialect::of(Style::Flag)
}

impl World {
    fn core(&self, run: usize) -> &Core {
        self.runs[run].core.as_ref().expect("the run has not stopped")
    }

    /// Runs until `done` holds, and returns how long that took.
    #[track_caller]
    fn expect(&mut self, limit: Duration, what: &str, done: impl Fn(&Self) -> bool) -> Duration {
        let began = self.now;
        assert!(
            self.run_until(limit, limit.min(secs(20)) / 100, |world| done(world)),
            "not within {limit:?}: {what}"
        );
        self.now.since(began)
    }

    /// Whether every running node counts exactly the running nodes as alive.
    fn is_whole(&self) -> bool {
        let running = self.running().count();
        self.running().all(|(_, core)| core.gauges().members[..2] == [running, 0])
    }

    /// Runs until every promise holds, with no gap.
    #[track_caller]
    fn expect_promises(&mut self, order: Order) {
        self.expect_promises_but(order, &[]);
    }

    /// The same, but with gaps that need exactly these excuses.
    #[track_caller]
    fn expect_promises_but(&mut self, order: Order, excuses: &[Excuse]) {
        let terms = Terms { order, reliable: true, gaps_allowed: false };
        self.run_until(secs(120), millis(500), |world| {
            world.is_all_accepted() && check(&world.history, terms).is_empty()
        });
        let verdict = judge(&self.history, terms);
        assert_eq!(verdict.violations.first(), None);
        assert_eq!(Vec::from_iter(verdict.excuses), excuses);
        assert!(self.is_all_accepted() && self.deliveries > 0);
    }

    /// A counter's sum over the running nodes.
    fn total(&self, count: fn(&Counters) -> u64) -> u64 {
        self.running().map(|(_, core)| count(core.counters())).sum()
    }

    /// Run 0 publishes messages of 1 kB at this rate for so long.
    fn publish_steadily(&mut self, per_second: u32, span: Duration) {
        for _ in 0..(span * per_second).as_secs() {
            self.publish(0, [1000]);
            self.run_for(secs(1) / per_second);
        }
    }

    fn delivered(&self, run: usize) -> Vec<MessageId> {
        self.history.diaries[run].deliveries().map(|(_, message)| message).collect()
    }

    fn gaps(&self, run: usize) -> Vec<Act> {
        self.history.diaries[run]
            .acts
            .iter()
            .map(|&(_, act)| act)
            .filter(|act| matches!(act, Act::Gap { .. }))
            .collect()
    }

    fn events(&self, run: usize) -> impl Iterator<Item = &Event> {
        self.runs[run].events.iter().map(|(_, event)| event)
    }

    fn warned(&self, run: usize, text: &str) -> bool {
        self.events(run)
            .any(|event| matches!(event, Event::Warning(warning) if warning.word(&flags()).contains(text)))
    }

    /// The text of a problem that a run has now.
    fn problem(&self, run: usize, kind: &str) -> Option<String> {
        self.core(run)
            .problems()
            .find(|problem| problem.kind().label() == kind)
            .map(|problem| problem.to_problem(&flags()).text)
    }

    /// The kinds of problem that a run has ever had.
    fn kinds_of_problem(&self, run: usize) -> BTreeSet<&str> {
        let problems = self
            .events(run)
            .filter_map(|event| if let Event::Problem(problem) = event { Some(problem) } else { None });
        problems.map(|problem| problem.kind().label()).collect()
    }

    /// The names of the members that a run has ever seen in `state`.
    fn ever_saw(&self, run: usize, state: MemberState) -> Vec<&str> {
        let members = self
            .events(run)
            .filter_map(|event| if let Event::Member(member) = event { Some(member) } else { None });
        members.filter(|member| member.state == state).map(|member| member.name.as_str()).collect()
    }

    /// From now on, the datagrams that `is_withheld` picks go onto a tape instead of the network.
    fn withhold(&mut self, is_withheld: impl Fn(&Datagram) -> bool + 'static) -> Tape {
        let tape = Tape::default();
        let writer = Rc::clone(&tape);
        self.tap = Some(Box::new(move |datagram| {
            let is_withheld = is_withheld(datagram);
            writer.borrow_mut().extend(is_withheld.then(|| datagram.clone()));
            !is_withheld
        }));
        tape
    }

    /// Has all that is on a tape arrive now.
    fn release(&mut self, tape: &Tape) {
        tape.take().into_iter().for_each(|datagram| self.inject(self.now, datagram));
    }

    /// Keeps a copy of every datagram from now on.
    fn record(&mut self) -> Tape {
        let tape = Tape::default();
        let writer = Rc::clone(&tape);
        self.tap = Some(Box::new(move |datagram| {
            writer.borrow_mut().push(datagram.clone());
            true
        }));
        tape
    }

    /// Has `frames` reach run `to` as if run `from` had sent them.
    fn forge(&mut self, from: usize, to: usize, frames: &[u8]) {
        let status = self.core(from).status();
        let mut bytes = Vec::new();
        let mut codec = Codec::new(status.sender, &status.cluster, status.order as u8, Vec::new(), 0);
        codec.wrap(self.core(to).id(), &mut bytes, |out| out.extend(frames));
        self.inject(self.now, Datagram { from: self.runs[from].addr, to: self.runs[to].addr, bytes });
    }
}

/// The encoded frames in an unsealed datagram.
fn opened(datagram: &Datagram) -> Vec<u8> {
    let (mut bytes, order) = (datagram.bytes.clone(), datagram.bytes[3]);
    Codec::new(SenderId::ANYONE, "rumord", order, Vec::new(), 0).open(&mut bytes).unwrap().frames.to_vec()
}

fn frames_of(datagram: &Datagram) -> Vec<wire::Frame> {
    wire::frames(&opened(datagram)).map(|frame| frame.unwrap().decode().unwrap()).collect()
}

/// The rows of a table in a datagram's frames.
fn rows_of<Row: serde::de::DeserializeOwned>(datagram: &Datagram, table: wire::TableId) -> Vec<Row> {
    let tables = frames_of(datagram).into_iter().flat_map(|frame| match frame {
        wire::Frame::Rows(rows) => vec![rows],
        wire::Frame::Response(wire::Response { reply: wire::Reply::Tables(_, _, tables), .. }) => tables,
        _ => Vec::new(),
    });
    tables.filter(|rows| rows.table == table).flat_map(|rows| Vec::from_iter(rows.decode())).collect()
}

fn head_frame(head: wire::Head) -> Vec<u8> {
    wire::Frame::Rows(wire::Rows::of(wire::TableId::Heads, [head])).to_bytes()
}

/// The headers of the records in a datagram.
fn headers_of(datagram: &Datagram) -> Vec<wire::Header> {
    wire::frames(&opened(datagram)).filter_map(|frame| wire::decode(frame.unwrap().record()?.1)).collect()
}

fn carries_record(datagram: &Datagram) -> bool {
    !headers_of(datagram).is_empty()
}

/// The frame of a record with one message, as repair would bring it.
fn record_frame(sender: SenderId, index: u64) -> Vec<u8> {
    aged_record_frame(sender, index, Duration::ZERO)
}

fn aged_record_frame(sender: SenderId, index: u64, age: Duration) -> Vec<u8> {
    let after = wire::Mark { index: index - 1, messages: index - 1 };
    let header = wire::Header {
        sender,
        after,
        time: 1,
        shuffle: 0,
        published_micros: 0,
        kind: wire::Kind::Messages(1),
    };
    let record = wire::Record::new(header, &[], &[1, 0, b'x'], &mut wire::Spares::default());
    let carrier =
        wire::Carrier { route: wire::Route::Repair, hops: 1, age: wire::Age::of(age), branch: None };
    [wire::Prefix::new(carrier, record.bytes().len()).as_bytes(), record.bytes()].concat()
}
