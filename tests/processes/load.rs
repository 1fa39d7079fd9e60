//! Zones, edge nodes and the switch to trees, as an operator sees them.

use crate::support::{NodeProcess, Process, await_members, cluster, eventually};

fn await_profiles(nodes: &[NodeProcess]) {
    let knows_all = |node: &NodeProcess| {
        node.status()["members"].as_array().unwrap().iter().all(|member| member["features"][0].is_string())
    };
    eventually("the profiles spread", || nodes.iter().all(knows_all));
}

#[test]
fn under_load_the_histograms_count_what_was_really_sent_and_received() {
    const MESSAGES: usize = 10_000;
    let nodes = cluster(6, "");
    await_profiles(&nodes);
    let mut reader = nodes[5].subscribe("a");
    nodes[0].connect().publish_numbers("a", 0..MESSAGES, 1000);
    reader.expect_numbers(0..MESSAGES, 1000);
    let (all, total) =
        (5.0 * MESSAGES as f64, |name| nodes.iter().map(|node| node.metric(name)).sum::<f64>());
    eventually("every copy is counted", || total("copies_count") == all);
    assert!(nodes[0].metric("fanout_sum") < 1.5 * MESSAGES as f64);
    assert!((all..1.5 * all).contains(&total("copies_sum")));
    assert!((all - total("repaired_total")..1.5 * all).contains(&total("fanout_sum")));
    eventually("the load is light again", || nodes[1].metric("heavy_load") == 0.0);
}

#[test]
fn status_shows_zones_and_edge_nodes_and_a_voter_cannot_be_one() {
    let first = NodeProcess::start("--name a --zone north");
    let second = NodeProcess::start(&format!("--name b --edge --join {}", first.gossip));
    let nodes = [first, second];
    await_members(&nodes);
    await_profiles(&nodes);
    let members = &nodes[1].status()["members"];
    assert!(members[0]["zone"] == "north" && members[1]["zone"].is_null() && members[1]["edge"] == true);
    let text = nodes[0].run("status").succeeds();
    assert!(["ZONE", "north", "b is an edge node"].iter().all(|part| text.contains(part)), "{text}");

    let mut voter = NodeProcess::command("--name a --edge --order total --voters a");
    Process::run(&mut voter, b"").fails_with(&["voters", "--edge"]);
}
