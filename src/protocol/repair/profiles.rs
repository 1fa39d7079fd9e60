//! Spreads the members' profiles by anti-entropy. Most members know each other only by hearsay, so
//! a handshake would not do. A member whose profile is not known counts as one of the first release.

use rand::Rng;

use crate::{
    protocol::{
        hashing::{Buckets, some_buckets},
        outbox::Outbox,
        peers::{Peers, Roster},
    },
    wire::{BUCKETS, Frame, Profile, SenderId},
};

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
    let ours = roster.profile_buckets().hashes();
    let differs = |id: &SenderId| ours[Buckets::of(*id)] != theirs[Buckets::of(*id)];
    let members = some_buckets(rng, roster.live().iter().copied().filter(differs).collect());
    let profiles = members.into_iter().filter_map(|id| roster.get(id)?.profile.clone()).collect();
    outbox.send_list(roster.path(from), profiles, Frame::Profiles);
    if mutual {
        send_hashes(outbox, roster, from, false);
    }
}

/// Profiles of strangers are dropped. They come again once the roster has their members.
pub fn handle_profiles(peers: &mut Peers, profiles: Vec<Profile>) {
    for profile in profiles.into_iter().filter(|profile| profile.id != peers.me && profile.is_sound()) {
        let Some(peer) = peers.roster.get(profile.id) else { continue };
        if peer.profile.as_ref().is_none_or(|known| known.revision < profile.revision) {
            let mut peer = peer.clone();
            peer.profile = Some(profile);
            peers.roster.put(peer);
        }
    }
}
