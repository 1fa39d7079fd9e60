//! Money moves between nodes under loss, and every snapshot adds up to the same total:
//! `cargo run --example bank`.

use std::{
    error::Error,
    thread,
    time::{Duration, Instant},
};

use rumord::{Config, Event, Node, NodeSnapshot, Subscription};

const BRANCHES: usize = 5;
const OPENING_BALANCE: u64 = 1_000;
const ROUNDS: usize = 5;
const TRANSFER_INTERVAL: Duration = Duration::from_millis(2);
const TIMEOUT: Duration = Duration::from_secs(30);

fn main() -> Result<(), Box<dyn Error>> {
    let mut config = Config::default();
    config.bind.set_port(0);
    config.inject_loss = 0.1;
    let (mut nodes, mut inboxes) = (Vec::new(), Vec::new());
    for branch in 0..BRANCHES {
        config.name = Some(format!("branch{branch}"));
        let node = Node::start(config.clone())?;
        config.join.push(node.gossip_addr().to_string());
        inboxes.push(node.subscribe_with_snapshots(&format!("pay.{}", node.name()))?);
        nodes.push(node);
    }
    // A snapshot covers the members that are known when it starts.
    for node in &nodes {
        while node.status().wait()?.members.len() < BRANCHES {
            thread::sleep(Duration::from_millis(10));
        }
    }

    thread::scope(|scope| {
        for (node, inbox) in nodes.iter().zip(inboxes) {
            scope.spawn(move || run_branch(node, inbox));
        }
        let outcome = (0..ROUNDS).try_for_each(|_| audit_twice_at_once(&nodes));
        nodes.iter().try_for_each(Node::shutdown)?;
        outcome
    })
}

/// One thread owns the balance, so it always matches what was received and published so far.
/// It ends when its node stops.
fn run_branch(node: &Node, mut inbox: Subscription) -> Result<(), rumord::Error> {
    let (mut balance, mut next_transfer) = (OPENING_BALANCE, Instant::now());
    loop {
        match inbox.recv_timeout(next_transfer.saturating_duration_since(Instant::now()))? {
            Some(Event::Message(transfer)) => balance += amount(transfer.payload()),
            Some(Event::Snapshot(request)) => request.record(balance.to_le_bytes())?,
            Some(_) => {}
            None => {
                let (sum, to) = (rand::random_range(0..=balance / 10), rand::random_range(0..BRANCHES));
                balance -= sum;
                node.publish(&format!("pay.branch{to}"), sum.to_le_bytes())?;
                next_transfer = Instant::now() + TRANSFER_INTERVAL;
            }
        }
    }
}

fn audit_twice_at_once(nodes: &[Node]) -> Result<(), Box<dyn Error>> {
    for snapshot in [nodes[0].snapshot(TIMEOUT), nodes[1].snapshot(TIMEOUT)] {
        let parts = snapshot.wait()?;
        let held: u64 = parts.iter().filter_map(|part| part.state.as_deref()).map(amount).sum();
        let moving: u64 = parts.iter().map(on_its_way_to).sum();
        println!("{held:>4} in the branches + {moving:>4} in flight = {}", held + moving);
        if held + moving != OPENING_BALANCE * BRANCHES as u64 {
            return Err("money appeared or vanished".into());
        }
    }
    Ok(())
}

/// Every message travels to every node, so a branch counts only those that pay it.
fn on_its_way_to(branch: &NodeSnapshot) -> u64 {
    let subject = format!("pay.{}", branch.name);
    branch
        .in_flight_messages
        .iter()
        .filter(|message| message.subject == subject)
        .map(|message| amount(&message.payload))
        .sum()
}

fn amount(bytes: &[u8]) -> u64 {
    u64::from_le_bytes(bytes.try_into().expect("amounts have eight bytes"))
}
