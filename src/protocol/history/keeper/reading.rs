//! Opens, polls and closes the readers.

use super::{Around, History};
use crate::{
    protocol::{
        delivery::{Deliverer, HoldBack},
        env::Env,
        history::{
            cursor::Cursor,
            feed::Fed,
            reader::{Opening, Reader, Reading, Scene, Start},
            readers::{Live, ReaderId},
            sources::Sources,
        },
        log::{Checkpoint, Log},
        output::{Batch, Refusal},
        peers::Peers,
        time::Time,
    },
    wire::SenderId,
};

/// While the ends are not closed, the feed waits with up to so much for the live readers. Then they fall behind.
const MAX_PAUSED_BYTES: usize = 8 << 20;

impl History {
    pub fn open_reader(&mut self, around: Around<'_>, opening: Opening) -> Result<ReaderId, Refusal> {
        if matches!(&opening.start, Start::After(cursor) if cursor.cluster() != self.cluster) {
            return Err(Refusal::Impossible(
                "the cursor is from a cluster with another name or order".into(),
            ));
        }
        let senders = around.deliverer.log().iter().map(|(sender, _)| sender);
        // A cursor that names no sender could not tell that the cluster has been restarted, and has forgotten it all.
        let own = self.ends.marks().keys().all(|&sender| sender == SenderId::CUTS).then_some(around.peers.me);
        let delivered =
            senders.chain(own).map(|sender| (sender, around.deliverer.delivered_messages(sender)));
        let delivered = delivered.filter(|&(sender, had)| had > 0 || Some(sender) == own);
        let is_from_now = opening.start == Start::Now;
        let id = self.readers.add(Reader::new(&around.env.clock, opening, &self.ends, delivered))?;
        // It goes live before the feed can get ahead of it, if it can.
        if is_from_now
            && self.is_closed(around.env, around.peers, around.deliverer)
            && self.feed.has_start_marks(around.deliverer)
        {
            let reading = self.poll_reader(around, id);
            assert!(reading.is_none(), "nothing comes between the ends and now");
        }
        Ok(id)
    }

    #[inline]
    pub fn poll_reader(&mut self, around: Around<'_>, id: ReaderId) -> Option<Reading> {
        let (is_closed, has_start_marks) = (
            self.is_closed(around.env, around.peers, around.deliverer),
            self.feed.has_start_marks(around.deliverer),
        );
        let scene = Scene {
            ends: &mut self.ends,
            watermarks: &self.watermarks,
            deliverer: around.deliverer,
            is_linked: self.order.links_senders(),
            is_closed,
            has_start_marks: has_start_marks
                && (around.peers.has_tables || around.peers.is_certain || around.peers.met_cluster.is_none()),
            bytes: 0,
            has_room: false,
        };
        let reading = self.readers.poll(&mut sources!(self, around), scene, id);
        self.is_due |= self.ends.take_new_wish();
        reading
    }

    pub fn is_live(&self, id: ReaderId) -> bool {
        self.readers.get(id).is_some_and(Reader::is_live)
    }

    /// Whether [`poll_live`](Self::poll_live) has something.
    pub fn has_live(&self, env: &Env, peers: &Peers, deliverer: &Deliverer) -> bool {
        let is_paused = || {
            !self.is_closed(env, peers, deliverer)
                && self.feed.holes == 0
                && self.feed.bytes < MAX_PAUSED_BYTES
        };
        self.readers.is_broken
            || (self.readers.has_live() && self.feed.has_more(self.durable_entries()) && !is_paused())
    }

    #[inline]
    pub fn poll_live(&mut self, Around { env, peers, deliverer, .. }: &Around<'_>) -> Option<Live> {
        while self.has_live(env, peers, deliverer) {
            if std::mem::take(&mut self.readers.is_broken) {
                return Some(Live::Break);
            }
            match if self.is_closed(env, peers, deliverer) {
                self.feed.step(env.clock.now, &mut self.ends, true)
            } else {
                Fed::Break
            } {
                Fed::Batch(batch) => return Some(Live::Batch(batch)),
                Fed::Break => {
                    self.readers.break_off(&self.ends);
                    self.is_due = true;
                }
                Fed::Nothing => self.jump(),
            }
        }
        None
    }

    #[inline]
    pub fn take_live(&mut self, peers: &Peers, log: &Log, id: ReaderId, batch: &Batch) -> Option<Reading> {
        self.readers.take_live(peers, log, id, batch)
    }

    pub fn decline(&mut self, id: ReaderId, batch: &Batch) {
        self.readers.decline(&self.ends, id, batch);
    }

    pub fn close_reader(&mut self, around: Around<'_>, id: ReaderId) {
        self.readers.close(&mut sources!(self, around), id);
    }

    pub fn cursor(&self, hold_back: &HoldBack, id: ReaderId) -> Option<Cursor> {
        let kept_since = self.archive.as_ref().map_or(Time::NEVER, |(disk, _)| disk.extent.since);
        let place = self.readers.get(id)?.cursor_place(&self.ends)?;
        let is_done =
            |sender| hold_back.log.get(sender).is_none() && !self.queries.absent.may_return.contains(&sender);
        Some(Cursor::new(self.cluster, place, self.ends.marks(), is_done, kept_since))
    }

    /// How many messages this node knows of that follow a cursor.
    pub fn lag(&self, hold_back: &HoldBack, cursor: &Cursor) -> u64 {
        let had = cursor.resolve(self.ends.marks(), &hold_back.log, Vec::new()).had;
        let lag = |(sender, end): (_, &Checkpoint)| {
            end.mark.messages.saturating_sub(had.get(sender).copied().unwrap_or(0))
        };
        self.ends.marks().iter().map(lag).fold(0, u64::saturating_add)
    }
}
