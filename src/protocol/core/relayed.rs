//! Frames that have come by a detour: passes them on, or unpacks them if they are for this node.

use super::turn::Core;
use crate::{
    protocol::detour::Detour,
    wire::{self, DropReason, Frame, MAX_RELAYS, Relayed, SenderId},
};

impl Core {
    /// `neighbour` is the member whose datagram it came in.
    pub(super) fn handle_relayed(&mut self, neighbour: SenderId, relayed: Relayed) -> Result<(), DropReason> {
        let Self { env, peers, membership: Some(membership), .. } = self else { return Ok(()) };
        let from = relayed.from;
        if relayed.relays.len() > MAX_RELAYS
            || relayed.bytes.len() > env.outbox.sizes.frame
            || from == peers.me
        {
            return Err(DropReason::Malformed);
        }
        if relayed.to != peers.me {
            membership.pathfinder.relay(env, peers, relayed);
            return Ok(());
        }
        let last = peers.roster.get(neighbour).filter(|last| relayed.relays.last() == Some(&last.id));
        let addr = last.ok_or(DropReason::Malformed)?.path().addr;
        let back = Detour { relays: relayed.relays.iter().rev().copied().collect(), addr };
        let Some(frames) = env.outbox.halves.join(&relayed) else { return Ok(()) };
        for frame in wire::frames(&frames) {
            let frame = frame?;
            match frame.record() {
                Some(_) if self.peers.roster.get(from).is_none() => return Err(DropReason::Stranger),
                Some((carrier, record)) => self.handle_record(from, carrier, record)?,
                None => self.handle_unpacked(from, &back, frame.decode()?)?,
            }
        }
        Ok(())
    }

    fn handle_unpacked(&mut self, from: SenderId, back: &Detour, frame: Frame) -> Result<(), DropReason> {
        let Self { env, peers, membership: Some(membership), .. } = self else { return Ok(()) };
        if peers.roster.is_live(from) && !matches!(frame, Frame::Ack(_)) {
            membership.pathfinder.note_detour(env, peers, from, back);
        }
        match frame {
            // Even a stranger's ping is answered: a member has passed it on, and it may be the only way to meet again.
            Frame::Ping(nonce) => membership.handle_ping(env, peers, from, nonce, Some(back)),
            Frame::Ack(ack) => membership.handle_ack(env, peers, from, ack, Some(back)),
            // These are about the direct path.
            Frame::Echo { .. } | Frame::PushToMe | Frame::Tally(_) => {}
            _ if peers.roster.get(from).is_none() => return Err(DropReason::Stranger),
            frame => self.handle_frame(from, frame),
        }
        Ok(())
    }
}
