//! What members announce of themselves.

use super::*;
use crate::wire::{Frame, Profile};

fn features(world: &World, at: usize, of: usize) -> Vec<String> {
    let members = world.core(at).status().members;
    members.into_iter().find(|member| member.sender == world.core(of).id()).unwrap().features
}

#[test]
fn all_learn_the_features_of_all_under_loss_and_then_stop_telling_them() {
    let mut world = cluster(40, lossy(0.1), node);
    let knows_all = |core: &Core| {
        core.status().members.iter().all(|member| {
            member.features == ["voter-reports", "trees", "causal-frontier", "interests", "history"]
        })
    };
    world.expect(secs(10), "all know", |world| world.running().all(|(_, core)| knows_all(core)));
    // Neither a death nor a return leaves the tables apart.
    world.crash(7);
    world.freeze(8);
    world.run_for(secs(15));
    world.thaw(8);
    world.run_for(secs(15));
    assert!(world.running().all(|(_, core)| knows_all(core)));
    world.network.conditions = Conditions::default();
    world.run_for(secs(10));
    let tape = world.record();
    world.run_for(secs(10));
    assert!(
        !tape.borrow().iter().flat_map(frames_of).any(|frame| matches!(frame, Frame::CompareProfiles { .. }))
    );
}

#[test]
fn a_member_that_announces_nothing_has_no_features() {
    let mut world = World::new(1, Conditions::default());
    world.tap = Some(Box::new(|datagram| {
        datagram.from != address(2)
            || !frames_of(datagram).iter().any(|frame| matches!(frame, Frame::Profiles(_)))
    }));
    for host in 0..3 {
        world.start(node(host), &[0]);
    }
    world.run_for(secs(10));
    assert_eq!([1, 2].map(|of| features(&world, 0, of).len()), [5, 0]);
}

#[test]
fn a_later_releases_profile_is_passed_on_whole_and_an_older_or_oversized_one_is_not() {
    let mut world = cluster(3, Conditions::default(), node);
    let id = world.core(2).id();
    let profile = |revision, body: &[u8]| Profile { id, revision, body: body.to_vec().into() };
    // Only a feature that this release does not know, and then a field that it does not know.
    let later = profile(2, b"\x40rack");
    let tape = world.record();
    for profile in [later.clone(), profile(1, b"\x01"), profile(3, &[1; 401])] {
        world.forge(2, 0, &Frame::Profiles(vec![profile]).to_bytes());
    }
    world.run_for(secs(10));
    assert_eq!([0, 1, 2].map(|at| features(&world, at, 2).len()), [0, 0, 5]);
    let passes_it_on = |frame| matches!(frame, Frame::Profiles(profiles) if profiles.contains(&later));
    assert!(tape.borrow().iter().flat_map(frames_of).any(passes_it_on));
}
