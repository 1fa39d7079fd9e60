//! Shows the parts' tables to the exchange, and hands each part the rows that peers send.

use super::Core;
use crate::{
    protocol::{
        count::Count,
        delivery::Hint,
        env::Env,
        exchange::{AntiEntropy, Tables},
        history::History,
        log::Log,
        outbox::Path,
        peers::Peers,
        repair::news,
        voters::Voter,
    },
    wire::{Frame, Hash, Head, Rows, SenderId, TableId, Traits},
};

/// In the order of [`TableId`].
pub(super) fn tables<'a>(
    peers: &'a Peers,
    count: &'a Count,
    log: &'a Log,
    history: &'a History,
) -> Tables<'a> {
    Tables([&peers.roster, count.table(), log, log.tombstones(), history.watermarks()])
}

impl Core {
    pub(super) fn run_exchange(&mut self) {
        let Self { env, peers, count, deliverer, history, anti_entropy, .. } = self;
        // Where most members are reached through others, a head travels one link with each comparison.
        anti_entropy.is_eager = peers.roster.get(peers.me).is_some_and(|me| me.traits().is_secluded)
            || history.is_impatient(peers)
            || self.voter.as_ref().is_some_and(Voter::is_impatient);
        anti_entropy.advance(env, peers, &tables(peers, count, deliverer.log(), history));
    }

    pub(super) fn handle_exchange(&mut self, from: Path, frame: Frame) {
        let Self { env, peers, count, deliverer, history, anti_entropy, .. } = self;
        let tables = tables(peers, count, deliverer.log(), history);
        match frame {
            Frame::Summary(hashes) => anti_entropy.handle_summary(&mut env.outbox, &tables, from, &hashes),
            Frame::Compare { table, mutual, hashes } => {
                AntiEntropy::handle_compare(env, &tables, from, table, mutual, &hashes)
            }
            Frame::Rows(rows) => self.merge_rows(from.id, &rows),
            _ => unreachable!("no other frame is about tables"),
        }
    }

    pub(super) fn merge_rows(&mut self, from: SenderId, rows: &Rows) {
        let Self { env, peers, deliverer, history, .. } = self;
        let mut may_have_more = false;
        match rows.table {
            TableId::Members => {
                may_have_more = self.membership.as_mut().is_some_and(|it| it.merge(env, peers, from, rows))
            }
            TableId::Seats => may_have_more = self.count.merge(from, rows),
            TableId::Heads => {
                self.note_heads(from, rows.decode());
                news::answer(&mut self.env, &self.peers, self.deliverer.log(), from, rows);
            }
            TableId::Tombstones => rows.decode().for_each(|end| {
                deliverer.note_tombstone(
                    &env.clock,
                    &mut env.monitor,
                    peers,
                    Hint::of(end, env.clock.arrival, from),
                );
            }),
            TableId::Watermarks => rows
                .decode()
                .for_each(|end| history.merge_watermark(&env.clock, &mut deliverer.hold_back, end)),
            TableId::Unknown => {}
        }
        if may_have_more && !rows.are_rumors {
            self.anti_entropy.compare_by(from, self.env.clock.now + self.peers.rtt.timeout() * 2);
        }
    }

    pub(super) fn note_heads(&mut self, from: SenderId, heads: impl IntoIterator<Item = Head>) {
        let Env { clock, monitor, .. } = &mut self.env;
        let hints = heads.into_iter().map(|head| Hint::of(head, clock.arrival, from));
        self.deliverer.note_heads(clock, monitor, &self.peers, hints);
    }

    /// Returns whether a member has the same count as this node, and compares the two if not.
    pub(super) fn has_same_count(&mut self, member: Path, hash: Hash) -> bool {
        let Self { env, peers, count, deliverer, history, anti_entropy, .. } = self;
        if hash != count.summary() {
            let tables = tables(peers, count, deliverer.log(), history);
            anti_entropy.note_difference(env, peers, &tables, member, TableId::Seats);
        }
        hash == count.summary()
    }

    /// A fixed roster has no room for such news.
    pub(super) fn revise_profile(&mut self, change: impl FnOnce(&mut Traits<'_>)) {
        if let Some(membership) = &mut self.membership {
            membership.revise_profile(&mut self.peers, change);
        }
    }
}
