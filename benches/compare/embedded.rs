//! A worker with a rumord node inside it, through the public library.

use std::thread;

use rumord::{Config, Event, Key, MemberState, Node, Order, Subscription};

use crate::{
    load::{self, Link, Result, SUBJECT, Seat, Sink},
    system::Rumord,
};

pub const ROLE: &str = "embedded-worker";
/// The last nodes vote, so that a lone publisher gains nothing from leading.
const VOTERS: usize = 3;
/// Deliveries counted in one hold of the tally's lock.
const EVENTS_PER_LOCK: usize = 1024;

struct Embedded {
    node: Node,
    nodes: usize,
}

impl Link for Embedded {
    fn publish(&mut self, payload: &[u8]) -> Result<()> {
        Ok(self.node.publish(SUBJECT, payload)?)
    }

    fn is_meshed(&mut self) -> bool {
        self.node.status().wait().is_ok_and(|status| {
            status.members.iter().filter(|member| member.state == MemberState::Alive).count() == self.nodes
        })
    }
}

pub fn work() -> Result<()> {
    let setting = serde_json::from_str(&std::env::args().nth(2).unwrap_or_default())?;
    let seat = Seat::from_arguments()?;
    let sink = Sink::new(&seat)?;
    let (node, subscription) = Node::start_subscribed(config(setting, &seat)?, SUBJECT)?;
    let inbox = sink.clone();
    thread::spawn(move || receive(subscription, &inbox));
    load::serve(&seat, &sink, Embedded { node, nodes: seat.nodes })
}

fn config(setting: Rumord, seat: &Seat) -> Result<Config> {
    let name = |index| format!("n{index}");
    let mut config = Config::default();
    config.name = Some(name(seat.index));
    config.bind = seat.mesh(seat.index);
    config.join = vec![seat.mesh(0).to_string()];
    config.insecure = seat.has_own_host;
    config.order = setting.order;
    config.offload = setting.offload;
    if setting.keyed {
        config.keys = vec!["5a".repeat(32).parse::<Key>()?];
    }
    match setting.order {
        Order::Lamport => config.group = (0..seat.nodes).map(name).collect(),
        Order::Total => {
            let voters = seat.nodes - VOTERS..seat.nodes;
            config.data_dir = voters.contains(&seat.index).then(|| seat.directory.join(name(seat.index)));
            config.voters = voters.map(name).collect();
        }
        _ => {}
    }
    Ok(config)
}

fn receive(mut subscription: Subscription, sink: &Sink) {
    while let Ok(first) = subscription.recv() {
        let waiting = std::iter::from_fn(|| subscription.try_recv().ok().flatten());
        let mut tally = sink.lock();
        for event in std::iter::once(first).chain(waiting).take(EVENTS_PER_LOCK) {
            if let Event::Message(message) = event {
                tally.deliver(message.payload());
            }
        }
    }
}
