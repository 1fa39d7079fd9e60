//! The figures for large clusters and long times in `docs/simulator.md`:
//! `cargo test --release --lib scale -- --ignored --nocapture`

use super::*;
use crate::protocol::Time;

fn idle_bytes_per_second(world: &mut World) -> f64 {
    // With the IPv4 and UDP headers.
    let sent = |world: &World| {
        world
            .running()
            .map(|(_, core)| core.counters().bytes_sent + 28 * core.counters().datagrams_sent)
            .sum::<u64>()
    };
    world.run_for(secs(10));
    let before = sent(world);
    world.run_for(secs(20));
    (sent(world) - before) as f64 / 20.0 / world.running().count() as f64
}

#[test]
fn idle_traffic_is_under_a_kilobyte_a_second() {
    assert!(idle_bytes_per_second(&mut cluster(64, Conditions::default(), node)) < 1000.0);
}

#[test]
#[ignore = "takes minutes"]
fn a_thousand_nodes_form_idle_answer_a_survey_and_survive_losing_half() {
    let small = idle_bytes_per_second(&mut cluster(64, Conditions::default(), node));
    let mut world = World::new(1, Conditions::default());
    world.keeps_details = false;
    for host in 0..1000 {
        world.start(node(host), &[0]);
    }
    assert!(world.run_until(secs(30), millis(500), |world| world.is_whole()));
    println!("1,000 nodes formed one cluster in {:?}", world.now.since(Time(0)));
    let large = idle_bytes_per_second(&mut world);
    println!("idle bytes a second and node: {small:.0} at 64 nodes, {large:.0} at 1,000");
    assert!(large < 1000.0 && large < small * 1.2);

    world.links.throttle(0, 10_000_000);
    let survey = inquiries::survey(&mut world, 20);
    assert!(survey.members.len() == 999 && survey.members.iter().all(|(_, answer)| answer.is_some()));

    (500..1000).for_each(|run| world.crash(run));
    let crashed = world.now;
    (0..50).for_each(|run| world.publish(run, [100]));
    world.expect(secs(30), "the survivors deliver all", |world| world.deliveries == 50 * 500);
    println!("after half died, the survivors had delivered 100% in {:?}", world.now.since(crashed));
    assert!(world.run_until(secs(30), millis(500), |world| world.is_whole()));
    println!("and agreed on who is dead after {:?}", world.now.since(crashed));
    world.expect_promises(Order::Fifo);
}

#[test]
#[ignore = "takes minutes"]
fn a_hundred_nodes_at_ten_percent_loss_call_nobody_dead_for_an_hour_and_notice_crashes() {
    let mut world = cluster(100, lossy(0.1), node);
    world.run_for(secs(3600));
    assert!((0..100).all(|run| world.ever_saw(run, MemberState::Dead).is_empty()));
    let mut notice = |victim| {
        world.crash(victim);
        world.expect(secs(10), "all call it dead", World::is_whole)
    };
    println!("the slowest of 10 crashes was seen by all in {:?}", (90..100).map(&mut notice).max().unwrap());
}
