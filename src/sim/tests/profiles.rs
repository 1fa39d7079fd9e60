//! What members announce of themselves.

use super::*;
use crate::wire::{Entry, Frame, Profile, Rows, TableId};

fn zone(world: &World, at: usize, of: usize) -> Option<String> {
    let members = world.core(at).status().members;
    members.into_iter().find(|member| member.sender == world.core(of).id()).unwrap().zone
}

#[test]
fn a_member_is_never_known_without_its_profile_and_the_tables_come_to_rest() {
    let mut world = cluster(40, lossy(0.1), |host| Settings { zone: Some("eu".into()), ..node(host) });
    // Neither a death nor a return leaves the tables apart.
    world.crash(7);
    world.freeze(8);
    world.run_for(secs(15));
    world.thaw(8);
    world.run_for(secs(15));
    let lacks_zone = |event: &Event| matches!(event, Event::Member(member) if member.zone.is_none());
    assert!(!(0..40).flat_map(|run| world.events(run)).any(lacks_zone));

    world.network.conditions = Conditions::default();
    world.run_for(secs(10));
    let tape = world.record();
    world.run_for(secs(10));
    assert!(!tape.borrow().iter().flat_map(frames_of).any(|frame| matches!(frame, Frame::Compare { .. })));
}

#[test]
fn nodes_with_the_longest_names_meet_and_longer_ones_are_refused() {
    let long = |host, mtu, zone| Settings {
        name: format!("{host:x<255}"),
        zone: Some("z".repeat(zone)),
        mtu,
        ..node(host)
    };
    for (mtu, longest) in [(1232, 255), (512, 35)] {
        let world = cluster(3, Conditions::default(), |host| long(host, mtu, longest));
        assert_eq!(zone(&world, 1, 2).unwrap().len(), longest);
    }
    assert_eq!(long(0, 512, 36).check(), Err(crate::protocol::SettingsError::LongNames { excess: 1 }));
}

#[test]
fn a_later_releases_profile_is_passed_on_whole_and_an_older_or_oversized_one_is_not() {
    let mut world = cluster(3, Conditions::default(), node);
    let entry = world.core(2).peers.roster.get(world.core(2).id()).unwrap().entry(world.now);
    let profile = |revision, body: &[u8]| Profile { revision, body: body.to_vec().into() };
    // A zone and the other traits, and then a field that this release does not know.
    let later = profile(2, b"\x02eu\0\0\0\0\0rack");
    let tape = world.record();
    for profile in [later.clone(), profile(1, b"\x02us"), profile(3, &[1; 801])] {
        let rows = Rows::of(TableId::Members, [Entry { profile, ..entry.clone() }]);
        world.forge(2, 0, &Frame::Rows(rows).to_bytes());
    }
    world.run_for(millis(10));
    assert_eq!([0, 1, 2].map(|at| zone(&world, at, 2)), [Some("eu".into()), Some("eu".into()), None]);
    let passed_on =
        Vec::from_iter(tape.borrow().iter().flat_map(|datagram| rows_of(datagram, TableId::Members)));
    assert!(passed_on.iter().any(|entry: &Entry| entry.profile == later));
}
