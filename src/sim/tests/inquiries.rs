//! Reach surveys and snapshots.

use super::*;
use crate::protocol::{NodeSnapshot, Refusal, Spread, Survey};

pub(super) fn survey(world: &mut World, probes: usize) -> Survey {
    world.with_core(0, |core, now| core.survey(now, probes, millis(5), secs(3))).unwrap().unwrap();
    let outcome = |world: &World| {
        world.events(0).find_map(|event| {
            if let Event::Surveyed(_, survey) = event { Some(survey.clone()) } else { None }
        })
    };
    world.expect(secs(20), "the survey ends", |world| outcome(world).is_some());
    outcome(world).unwrap()
}

#[test]
fn a_survey_tells_push_from_repair_and_names_who_is_silent() {
    let mut world = cluster(30, lossy(0.1), |host| Settings { spread: Spread::Independent, ..node(host) });
    world.freeze(7);
    let survey = survey(&mut world, 300);
    let silent: Vec<_> = survey
        .members
        .iter()
        .filter(|(_, answer)| answer.is_none())
        .map(|(member, _)| &member.name)
        .collect();
    assert_eq!(silent, ["n7"]);
    let sightings: Vec<_> =
        survey.members.iter().flat_map(|(_, answer)| answer.iter().flatten().flatten()).collect();
    assert_eq!(sightings.len(), 28 * 300);
    let pushed = sightings.iter().filter(|sighting| sighting.pushed).count() as f64 / sightings.len() as f64;
    assert!((0.88..0.96).contains(&pushed), "{pushed}");
    assert_eq!(world.deliveries, 0, "subscribers see no probes");
    assert_eq!(survey.loss, None, "the copies for the silent member cannot be counted");
}

#[test]
fn a_survey_measures_the_loss_of_the_network() {
    for loss in [0.0, 0.1, 0.3] {
        let measured = survey(&mut cluster(20, lossy(loss), node), 200).loss.unwrap();
        assert!((measured - loss).abs() <= loss / 5.0, "{measured} for {loss}");
    }
}

fn snapshots(world: &World, run: usize) -> Vec<&Result<Vec<NodeSnapshot>, String>> {
    world
        .events(run)
        .filter_map(|event| if let Event::Snapshot(_, outcome) = event { Some(outcome) } else { None })
        .collect()
}

#[test]
fn concurrent_snapshots_under_traffic_and_loss_are_consistent() {
    for order in [Order::Fifo, Order::Causal] {
        let mut world = cluster(5, lossy(0.2), |host| Settings { order, ..node(host) });
        for step in 0..300 {
            world.publish(step % 5, [30, 3000]);
            // A node takes part in at most 16 at once.
            if step % 60 < 3 {
                world.with_core(step % 5, |core, now| core.snapshot(now, secs(10))).unwrap().unwrap();
            }
            world.run_for(millis(1));
        }
        world.expect(secs(10), "all succeed", |world| world.history.snapshots.len() == 15);
        assert!(world.history.snapshots.iter().flatten().any(|part| !part.in_flight_messages.is_empty()));
        world.expect_promises(order);
    }
}

#[test]
fn a_snapshot_names_a_member_that_dies_midway() {
    let mut world = cluster(4, Conditions::default(), node);
    world.with_core(1, |core, now| core.snapshot(now, secs(60))).unwrap().unwrap();
    world.crash(3);
    world.expect(secs(10), "it ends", |world| !snapshots(world, 1).is_empty());
    assert!(snapshots(&world, 1)[0].as_ref().is_err_and(|error| error.starts_with("n3 went away")));
}

#[test]
fn a_snapshot_fails_if_messages_in_flight_are_lost() {
    let mut world = cluster(2, Conditions::default(), |host| Settings { retain: secs(1), ..node(host) });
    world.tap = Some(Box::new(|datagram| !carries_record(datagram)));
    world.publish(1, [10]);
    world.with_core(0, |core, now| core.snapshot(now, secs(60))).unwrap().unwrap();
    world.expect(secs(10), "it ends", |world| !snapshots(world, 0).is_empty());
    assert!(snapshots(&world, 0)[0].as_ref().is_err_and(|error| error.contains("n1 that were in flight")));
}

#[test]
fn a_snapshot_without_order_is_refused() {
    let mut world = cluster(2, Conditions::default(), |host| Settings { order: Order::None, ..node(host) });
    assert!(matches!(
        world.with_core(0, |core, now| core.snapshot(now, secs(1))),
        Some(Err(Refusal::Unordered))
    ));
}
