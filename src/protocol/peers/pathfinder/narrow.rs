//! Finds the paths that do not even carry the base size, and measures what they do carry.
//!
//! Records are made to fill that size, so no node can make up for such a path. It can only tell the operator.

use std::{collections::BTreeMap, time::Duration};

use crate::{
    protocol::{
        env::Env,
        outbox::Outbox,
        peers::{known::Peers, roster::Roster},
        symptom::Symptom,
        time::Time,
    },
    wire::{Frame, SenderId},
};

/// One path is enough to name the trouble, so a node whose every path is narrow measures only a few.
const MAX_SOUNDINGS: usize = 3;
const INTERVAL: Duration = Duration::from_millis(100);
/// A path that is known to be narrow is tried this often, to see it mended.
const WATCH_INTERVAL: Duration = Duration::from_secs(1);
/// Every path that works at all carries this.
const LEAST_SIZE: usize = 100;
/// Each round tries the largest size that has passed, and this much more. Loss only slows such a climb down, where
/// it would mislead a bisection.
const STEPS: [usize; 6] = [0, 1, 4, 16, 64, 256];
/// If a size has passed this often and no larger one has, that is not chance.
const CONFIRMATIONS: u32 = 8;
const MAX_SILENT_ROUNDS: u32 = 20;

/// The measuring of one path. It ends when the base size passes.
struct Sounding {
    due: Time,
    rounds: u32,
    silent_rounds: u32,
    passes: usize,
    confirmations: u32,
}

#[derive(Default)]
pub struct NarrowPaths(BTreeMap<SenderId, Sounding>);

impl NarrowPaths {
    pub(super) fn deadline(&self) -> Time {
        self.0.values().map(|sounding| sounding.due).min().unwrap_or(Time::NEVER)
    }

    /// Measures the path to a member, because something that may be large does not get through.
    pub fn sound(&mut self, now: Time, peers: &Peers, id: SenderId) {
        if self.0.len() < MAX_SOUNDINGS && !peers.paths.is_broken(id) {
            let fresh =
                Sounding { due: now, rounds: 0, silent_rounds: 0, passes: LEAST_SIZE, confirmations: 0 };
            self.0.entry(id).or_insert(fresh);
        }
    }

    pub(super) fn advance(&mut self, env: &mut Env, peers: &Peers) {
        let (now, base) = (env.clock.now, env.outbox.sizes.base);
        self.0.retain(|&id, sounding| peers.roster.is_live(id) && sounding.silent_rounds < MAX_SILENT_ROUNDS);
        for (&id, sounding) in self.0.iter_mut().filter(|(_, sounding)| sounding.due <= now) {
            let interval = if sounding.confirmations < CONFIRMATIONS { INTERVAL } else { WATCH_INTERVAL };
            sounding.due = now + interval.max(peers.timeout(id));
            (sounding.rounds, sounding.silent_rounds) =
                (sounding.rounds.saturating_add(1), sounding.silent_rounds + 1);
            // Most paths are only lossy, so the first rounds try nothing but the base size.
            let smaller = STEPS
                .iter()
                .map(|step| sounding.passes + step)
                .filter(|&size| size < base && sounding.rounds > 2);
            for size in smaller.chain([base]) {
                env.outbox.send_singly(
                    peers.roster.path(id),
                    &Frame::Echo { size: size as u16, is_answer: false },
                    size,
                );
            }
        }
    }

    pub(super) fn handle_echo(
        &mut self,
        now: Time,
        outbox: &mut Outbox,
        peers: &Peers,
        from: SenderId,
        size: u16,
        is_answer: bool,
    ) {
        let (bytes, base) = (usize::from(size), outbox.sizes.base);
        match self.0.get_mut(&from) {
            _ if !is_answer => {
                outbox.send_singly(peers.roster.path(from), &Frame::Echo { size, is_answer: true }, bytes);
                // The member's base size has not passed, so this node's operator should hear of it too.
                if bytes == LEAST_SIZE {
                    self.sound(now, peers, from);
                }
            }
            _ if bytes == base => drop(self.0.remove(&from)),
            Some(sounding) if bytes >= sounding.passes => {
                sounding.confirmations =
                    if bytes == sounding.passes { sounding.confirmations.saturating_add(1) } else { 0 };
                (sounding.passes, sounding.silent_rounds) = (bytes, 0);
            }
            _ => {}
        }
    }

    pub fn symptoms(&self, roster: &Roster) -> impl Iterator<Item = Symptom> {
        let narrow = self.0.iter().filter(|(_, sounding)| sounding.confirmations >= CONFIRMATIONS);
        narrow.filter_map(|(&id, &Sounding { passes, .. })| {
            let peer = roster.get(id)?;
            Some(Symptom::NarrowPath { name: peer.name.clone(), addr: peer.addr, passes })
        })
    }
}
