//! `rumord demo`: real nodes on loopback that all talk at once, under loss, and are checked.

mod judge;

use std::{
    mem::ManuallyDrop,
    thread,
    time::{Duration, Instant},
};

use serde::Serialize;

use self::judge::Judge;
use super::{Outcome, reach, terminal};
use crate::{
    Config, Error, Event, MemberState, Node, Order, Spread, Subscription, input::parse_share,
    node::ReachReport,
};

const SUBJECT: &str = "demo";
const MESSAGES_PER_NODE: u32 = 50;
const MESSAGE_INTERVAL: Duration = Duration::from_millis(20);
const PROBES: usize = 200;
const PROBE_INTERVAL: Duration = Duration::from_millis(5);
/// Both count from the start, and keep the whole run under ten seconds.
const FORMED_WITHIN: Duration = Duration::from_secs(4);
const FINISHED_WITHIN: Duration = Duration::from_secs(9);

#[derive(clap::Args)]
pub(super) struct Args {
    /// How many nodes to start
    #[arg(long, default_value_t = 16, value_name = "N", value_parser = clap::value_parser!(u8).range(2..=64))]
    nodes: u8,
    /// The share of datagrams to drop
    #[arg(long, default_value = "0.2", value_name = "SHARE", value_parser = parse_share)]
    loss: f64,
    /// How messages are passed on
    #[arg(long, value_enum, default_value_t, ignore_case = true)]
    spread: Spread,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct DemoReport {
    #[serde(flatten)]
    probes: ReachReport,
    deliveries_owed: u64,
    deliveries: u64,
    violations: u64,
}

/// What one node has seen.
struct Findings {
    deliveries: u64,
    violations: u64,
}

pub(super) fn run(args: Args) -> Outcome {
    let (started, count) = (Instant::now(), usize::from(args.nodes));
    terminal::note(&format!(
        "Starting {count} nodes on loopback UDP; each drops {:.0}% of its datagrams.",
        args.loss * 100.0
    ));
    // All of them end with the process, so nobody is left to say goodbye to.
    let (mut nodes, mut subscriptions) = (ManuallyDrop::new(Vec::<Node>::new()), Vec::new());
    for _ in 0..count {
        let (node, subscription) = Node::start_subscribed(config(&args, &nodes), SUBJECT)?;
        nodes.push(node);
        subscriptions.push(subscription);
    }
    await_cluster(&nodes, started + FORMED_WITHIN)?;

    terminal::note(&format!(
        "Each publishes {MESSAGES_PER_NODE} messages in causal order, while one measures reach."
    ));
    let deadline = started + FINISHED_WITHIN;
    let patience = deadline.saturating_duration_since(Instant::now() + PROBE_INTERVAL * PROBES as u32);
    let probes = nodes[0].reach(PROBES, PROBE_INTERVAL, patience);
    let findings = thread::scope(|scope| {
        let nodes = &nodes[..];
        let threads: Vec<_> = (0..)
            .zip(subscriptions)
            .map(|(own, feed)| scope.spawn(move || take_part(nodes, own, feed, deadline)))
            .collect();
        threads
            .into_iter()
            .map(|thread| thread.join().expect("a judge does not panic"))
            .collect::<Result<Vec<_>, _>>()
    })?;
    let report = DemoReport {
        probes: probes.wait()?,
        deliveries_owed: (count * count) as u64 * u64::from(MESSAGES_PER_NODE),
        deliveries: findings.iter().map(|node| node.deliveries).sum(),
        violations: findings.iter().map(|node| node.violations).sum(),
    };
    let kept = report.violations == 0
        && report.deliveries == report.deliveries_owed
        && report.probes.missed.is_empty();
    match args.json {
        true => terminal::print_json(&report)?,
        false => terminal::print(&render(&report, kept))?,
    }
    if kept {
        Ok(())
    } else {
        Err("a promise was broken, or repair did not finish in the demo's time".to_owned().into())
    }
}

fn config(args: &Args, earlier: &[Node]) -> Config {
    Config {
        name: Some(format!("demo-{}", earlier.len() + 1)),
        bind: ([127, 0, 0, 1], 0).into(),
        join: earlier.iter().take(3).map(|seed| seed.gossip_addr().to_string()).collect(),
        order: Order::Causal,
        spread: args.spread,
        inject_loss: args.loss,
        ..Config::default()
    }
}

/// Delivery would work without this wait, but the reach of a half-formed cluster says little.
fn await_cluster(nodes: &[Node], deadline: Instant) -> Result<(), Error> {
    for node in nodes {
        let known = || {
            Ok::<_, Error>(
                node.status()
                    .wait()?
                    .members
                    .iter()
                    .filter(|member| member.state != MemberState::Dead)
                    .count(),
            )
        };
        while known()? < nodes.len() && Instant::now() < deadline {
            thread::sleep(MESSAGE_INTERVAL);
        }
    }
    Ok(())
}

fn take_part(
    nodes: &[Node],
    own: usize,
    mut subscription: Subscription,
    deadline: Instant,
) -> Result<Findings, Error> {
    let (mut judge, mut violations) = (Judge::new(own, nodes.len()), 0);
    let (mut published, mut due) = (0, Instant::now());
    while judge.seen.iter().any(|&seen| seen < MESSAGES_PER_NODE) && Instant::now() < deadline {
        if Instant::now() >= due {
            published += 1;
            nodes[own].publish(SUBJECT, judge.stamp())?;
            due = if published < MESSAGES_PER_NODE {
                due + MESSAGE_INTERVAL
            } else {
                deadline + FINISHED_WITHIN
            };
        }
        match subscription.recv_timeout(due.min(deadline).saturating_duration_since(Instant::now()))? {
            Some(Event::Message(message)) => {
                violations += u64::from(judge.check(message.payload()).1.is_some())
            }
            Some(Event::Gap(_)) => violations += 1,
            _ => {}
        }
    }
    Ok(Findings { deliveries: judge.seen.into_iter().map(u64::from).sum(), violations })
}

fn render(report: &DemoReport, kept: bool) -> String {
    format!(
        "\n{}\nOrder check\n  {} of {} deliveries made; {} doubled or out of causal order\n{}\n{}\n",
        reach::summary(&report.probes),
        report.deliveries,
        report.deliveries_owed,
        report.violations,
        reach::charts(&report.probes.histograms),
        if kept { "Every node got every message, once and in order." } else { "FAILED" },
    )
}

#[cfg(test)]
mod tests {
    use super::judge::{Judge, Violation};

    #[test]
    fn the_judge_catches_doubles_and_answers_before_their_questions() {
        let (question, mut responder) = (Judge::new(0, 3).stamp(), Judge::new(1, 3));
        responder.check(&question);
        let answer = responder.stamp();
        for (history, violations) in [
            ([&question, &answer], [None, None]),
            ([&answer, &question], [Some(Violation::Causal), None]),
            ([&question, &question], [None, Some(Violation::Fifo)]),
        ] {
            let mut judge = Judge::new(2, 3);
            assert_eq!(history.map(|stamp| judge.check(stamp).1), violations);
        }
    }
}
