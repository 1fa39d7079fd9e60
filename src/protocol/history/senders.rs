//! All the senders that this node knows of, from the log and from the watermarks.

use crate::{
    protocol::{
        delivery::{HoldBack, Hole},
        log::{Checkpoint, Tombstones},
    },
    wire::SenderId,
};

#[derive(Clone, Copy)]
pub struct Senders<'a> {
    pub hold_back: &'a HoldBack,
    pub watermarks: &'a Tombstones,
}

impl Senders<'_> {
    /// Each once, and the stream of cuts too.
    pub fn all(self) -> impl Iterator<Item = SenderId> {
        let log = &self.hold_back.log;
        let only_on_disks = self.watermarks.senders().filter(move |&sender| !self.is_in_log(sender));
        log.iter().map(|(sender, _)| sender).chain(log.tombstones().senders()).chain(only_on_disks)
    }

    fn is_in_log(self, sender: SenderId) -> bool {
        self.hold_back.log.get(sender).is_some() || self.hold_back.log.tombstones().get(sender).is_some()
    }

    pub fn knows(self, sender: SenderId) -> bool {
        self.is_in_log(sender) || self.watermarks.get(sender).is_some()
    }

    /// A sender's watermark, if a disk has records that the log has not even heard of. Delivery will never bring those.
    pub fn beyond_log(self, sender: SenderId) -> Option<Checkpoint> {
        let log = &self.hold_back.log;
        let head = log.get(sender).map_or_else(|| self.hold_back.delivered(sender), |stream| stream.head);
        self.watermarks.get(sender).filter(|end| end.mark.index > head.index)
    }

    /// How far a stream is behind this node: delivered, passed over, or only on some disk.
    pub fn end(self, sender: SenderId) -> Checkpoint {
        self.beyond_log(sender).or_else(|| self.hold_back.cursor(sender)).unwrap_or(Checkpoint::BEGINNING)
    }

    /// What comes before the tail.
    pub fn floor(self) -> impl Iterator<Item = Hole> {
        self.all().map(move |sender| {
            let end = self.end(sender);
            let Some(stream) = self.hold_back.log.get(sender) else { return Hole::open(sender, end) };
            let mark =
                stream.records().next().map_or(end.mark, |oldest| oldest.record.header.after.min(end.mark));
            Hole::open(sender, Checkpoint::at(mark, stream.latest_date(mark.index).min(end.date)))
        })
    }
}
