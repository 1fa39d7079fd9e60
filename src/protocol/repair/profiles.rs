//! Spreads the members' profiles by anti-entropy. Most members know each other only by hearsay, so
//! a handshake would not do. A member whose profile is not known counts as one of the first release.

use rand::Rng;
use tracing::debug;

use crate::{
    protocol::{
        outbox::Outbox,
        peers::{Peer, Peers, Roster},
    },
    wire::{BUCKETS, Frame, Profile, SenderId, Traits},
};

/// To how many peers a node passes a revised profile on.
const FANOUT: usize = 3;

/// Changes what this node announces of itself, and tells the others if that is news.
pub fn revise(outbox: &mut Outbox, peers: &mut Peers, change: impl FnOnce(&mut Traits<'_>)) {
    let Some((me, old)) = peers.roster.get(peers.me).and_then(|me| Some((me, me.profile.as_ref()?))) else {
        return;
    };
    let mut traits = old.traits();
    change(&mut traits);
    if traits != old.traits() {
        debug!(?traits, "profile: revised");
        let profile = Profile::own(peers.me, old.revision.saturating_add(1), traits);
        pass_on(outbox, peers, peers.me, &profile);
        peers.roster.put(Peer { profile: Some(profile), ..me.clone() });
    }
}

/// A revision changes who is pushed to, and cannot wait for anti-entropy. So it travels as a record would.
fn pass_on(outbox: &mut Outbox, peers: &Peers, from: SenderId, profile: &Profile) {
    let is_eligible = |id| id != from && id != profile.id;
    for id in peers.roster.successors(peers.me, profile.revision, FANOUT, is_eligible) {
        outbox.send(peers.roster.path(id), &Frame::Profiles(vec![profile.clone()]));
    }
}

pub fn send_own(outbox: &mut Outbox, peers: &Peers, to: SenderId) {
    let own = peers.roster.get(peers.me).and_then(|me| me.profile.clone());
    outbox.send(peers.roster.path(to), &Frame::Profiles(own.into_iter().collect()));
}

/// Goes to any peer, since one that has announced nothing may yet understand it.
pub fn send_summary(outbox: &mut Outbox, roster: &Roster, to: SenderId) {
    outbox.send(roster.path(to), &Frame::ProfileSummary(roster.profile_buckets().summary()));
}

pub fn handle_summary(outbox: &mut Outbox, roster: &Roster, from: SenderId, theirs: [u8; 4]) {
    if roster.profile_buckets().summary() != theirs {
        send_hashes(outbox, roster, from, true);
    }
}

fn send_hashes(outbox: &mut Outbox, roster: &Roster, to: SenderId, mutual: bool) {
    outbox.send(
        roster.path(to),
        &Frame::CompareProfiles { mutual, hashes: Box::new(roster.profile_buckets().hashes()) },
    );
}

pub fn handle_compare(
    rng: &mut impl Rng,
    outbox: &mut Outbox,
    roster: &Roster,
    from: SenderId,
    mutual: bool,
    theirs: &[[u8; 4]; BUCKETS],
) {
    let members = roster.profile_buckets().rows_that_differ(rng, roster.live().iter().copied(), theirs);
    let profiles = members.into_iter().filter_map(|id| roster.get(id)?.profile.clone()).collect();
    outbox.send_list(roster.path(from), profiles, Frame::Profiles);
    if mutual {
        send_hashes(outbox, roster, from, false);
    }
}

/// Profiles of strangers are dropped. They come again once the roster has their members.
pub fn handle_profiles(outbox: &mut Outbox, peers: &mut Peers, from: SenderId, profiles: Vec<Profile>) {
    for profile in profiles.into_iter().filter(|profile| profile.id != peers.me && profile.is_sound()) {
        let Some(peer) = peers.roster.get(profile.id) else { continue };
        match &peer.profile {
            Some(known) if known.revision >= profile.revision => continue,
            Some(_) => pass_on(outbox, peers, from, &profile),
            None => {}
        }
        peers.roster.put(Peer { profile: Some(profile), ..peer.clone() });
    }
}
