//! Spreads the members' profiles by anti-entropy. Most members know each other only by hearsay, so
//! a handshake would not do. A member whose profile is not known counts as one of the first release.

use super::anti_entropy::some_buckets;
use crate::{
    protocol::{context::Context, hashing::Buckets},
    wire::{BUCKETS, Frame, Profile, SenderId},
};

/// Goes to any peer, since one that has announced nothing may yet understand it.
pub fn send_summary(cx: &mut Context, to: SenderId) {
    cx.send(to, &Frame::ProfileSummary(cx.roster.profile_buckets().summary()));
}

pub fn handle_summary(cx: &mut Context, from: SenderId, theirs: [u8; 4]) {
    if cx.roster.profile_buckets().summary() != theirs {
        send_hashes(cx, from, true);
    }
}

fn send_hashes(cx: &mut Context, to: SenderId, mutual: bool) {
    cx.send(to, &Frame::CompareProfiles { mutual, hashes: Box::new(cx.roster.profile_buckets().hashes()) });
}

pub fn handle_compare(cx: &mut Context, from: SenderId, mutual: bool, theirs: &[[u8; 4]; BUCKETS]) {
    let ours = cx.roster.profile_buckets().hashes();
    let differs = |id: &SenderId| ours[Buckets::of(*id)] != theirs[Buckets::of(*id)];
    let members = some_buckets(cx, cx.roster.live().iter().copied().filter(differs).collect());
    let profiles = members.into_iter().filter_map(|id| cx.roster.get(id)?.profile.clone()).collect();
    cx.send_list(from, profiles, Frame::Profiles);
    if mutual {
        send_hashes(cx, from, false);
    }
}

/// Profiles of strangers are dropped. They come again once the roster has their members.
pub fn handle_profiles(cx: &mut Context, profiles: Vec<Profile>) {
    for profile in profiles.into_iter().filter(|profile| profile.id != cx.id && profile.is_sound()) {
        let Some(peer) = cx.roster.get(profile.id) else { continue };
        if peer.profile.as_ref().is_none_or(|known| known.revision < profile.revision) {
            let mut peer = peer.clone();
            peer.profile = Some(profile);
            cx.roster.put(peer);
        }
    }
}
