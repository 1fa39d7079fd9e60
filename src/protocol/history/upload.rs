//! Serves this node's history to peers. Nothing is read before the link has room for it.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;

use super::{
    disk::Disk,
    download::PATIENCE,
    packing,
    position::Position,
    walk::{Local, Next, Walk},
};
use crate::{
    protocol::{
        delivery::{Entry, Hole},
        env::Env,
        link::Channel,
        time::Time,
    },
    wire::{self, Ending, HistoryPart, Service},
};

const MAX_UPLOADS: usize = 16;
/// The peer reads no entry of a part before it has all of it.
const PART_BYTES: usize = 16 << 10;
const PARTS_PER_TURN: usize = 8;

struct Upload {
    request: u32,
    position: Position,
    walk: Walk,
    /// What the dates count from, and the end of the tail at that time. The answer goes up to there.
    zero: Time,
    tail_end: u64,
    /// Holes that the walk has given at once, and that have found no room in a part yet.
    holes: VecDeque<Hole>,
    has_ended: bool,
}

#[derive(Default)]
pub struct Uploads(BTreeMap<Channel, Upload>);

impl Uploads {
    /// Begins an upload for each request that has come. Each takes the next number of the `walks`.
    pub fn take_requests(
        &mut self,
        env: &mut Env,
        walks: &mut u64,
        tail_end: u64,
        mut disk: Option<&mut Disk>,
    ) {
        for asking in env.links.take_active(Service::HistoryRequests) {
            let last = std::iter::from_fn(|| env.links.receive(asking)).last();
            let Some((request, wanted)) = last.and_then(|message| message.decode()) else { continue };
            let channel = Channel { service: Service::History, ..asking };
            if let Some((earlier, disk)) = self.0.remove(&channel).zip(disk.as_mut()) {
                disk.forget(earlier.walk.id());
            }
            env.links.open(channel);
            if self.0.len() == MAX_UPLOADS {
                let refusal = HistoryPart { request, entries: Bytes::new(), ending: Some(Ending::Busy) };
                env.links.send(channel, &wire::encode(&refusal));
                continue;
            }
            *walks += 1;
            let (position, walk) = (Position::from_request(wanted, &env.clock), Walk::new(*walks));
            self.0.insert(
                channel,
                Upload {
                    request,
                    position,
                    walk,
                    zero: env.clock.now,
                    tail_end,
                    holes: VecDeque::new(),
                    has_ended: false,
                },
            );
        }
    }

    /// Sends what there is room for. Returns whether there is more to do at once.
    pub fn advance(&mut self, env: &mut Env, local: &mut Local<'_>) -> bool {
        let mut has_more = false;
        self.0.retain(|&channel, upload| {
            let is_silent = env.clock.watched(env.links.receipts(channel).heard.max(upload.zero)) >= PATIENCE;
            let is_over =
                is_silent || !env.links.is_open(channel) || (upload.has_ended && env.links.is_idle(channel));
            if is_over {
                env.links.close(channel);
                local.disk.iter_mut().for_each(|disk| disk.forget(upload.walk.id()));
            } else {
                has_more |= (0..PARTS_PER_TURN).all(|_| upload.send_part(env, local, channel));
            }
            !is_over
        });
        has_more
    }
}

impl Upload {
    /// Returns whether another could follow at once.
    fn send_part(&mut self, env: &mut Env, local: &mut Local<'_>, channel: Channel) -> bool {
        let room = if self.has_ended { 0 } else { env.links.room(channel).min(PART_BYTES) };
        let (mut entries, mut ending, mut may_go_on) = (Vec::new(), None, room > 0);
        while may_go_on && ending.is_none() && entries.len() < room {
            if let Some(hole) = self.holes.pop_front() {
                self.pack(Entry::Hole(hole), &mut entries);
                continue;
            }
            if self.walk.has_reached(self.tail_end) {
                ending = Some(Ending::Current);
                break;
            }
            match self.walk.next(local, &mut self.position) {
                Next::Entry(entry) => self.pack(entry, &mut entries),
                // Silence keeps the peer in doubt, where holes would have it give up.
                Next::Lack(_) if local.has_unreadable_disk() => may_go_on = false,
                Next::Lack(lack) => self.holes.extend(lack.holes),
                Next::Backfilling => ending = Some(Ending::Backfilling),
                Next::End if self.walk.has_reached(self.tail_end) => {}
                Next::Wait | Next::End => may_go_on = false,
                Next::Yield => break,
            }
        }

        if !entries.is_empty() || ending.is_some() {
            self.has_ended = ending.is_some();
            env.monitor.counters.history_bytes_sent += entries.len() as u64;
            env.links.send(
                channel,
                &wire::encode(&HistoryPart { request: self.request, entries: entries.into(), ending }),
            );
        }
        may_go_on
    }

    fn pack(&mut self, entry: Entry, out: &mut Vec<u8>) {
        packing::pack(&entry, self.zero, out);
        self.position.pass(&entry);
    }
}
