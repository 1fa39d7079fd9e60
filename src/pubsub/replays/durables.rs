//! Durable subscriptions: cursors that the node keeps for its clients, and moves on as they acknowledge.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use crate::{
    protocol::{Core, Cursor, DurableStatus, Start, Time},
    pubsub::subject,
    stored::{self, history},
    wire::SenderId,
};

const MAX_NAME_BYTES: usize = 128;
/// Well below what stock clients queue before they drop messages.
pub const MAX_UNACKNOWLEDGED_BYTES: usize = 8 << 20;
/// After a crash, what was acknowledged in the last so long comes again.
const SAVE_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug)]
pub struct DurableLimits {
    pub count: usize,
    pub unacknowledged: usize,
}

impl Default for DurableLimits {
    fn default() -> Self {
        Self { count: 256, unacknowledged: 1024 }
    }
}

/// What the reply subject of a durable subscription's message says. A gap goes by its last message, and one of unknown
/// size by a sender that does not exist.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ack<'a> {
    pub name: &'a str,
    pub sender: SenderId,
    pub seq: u64,
}

impl<'a> Ack<'a> {
    pub fn parse(subject: &'a [u8]) -> Option<Self> {
        let mut tokens = str::from_utf8(subject).ok()?.strip_prefix(subject::ACK)?.splitn(3, '.');
        Some(Self {
            name: tokens.next()?,
            sender: tokens.next()?.parse().ok()?,
            seq: tokens.next()?.parse().ok()?,
        })
    }

    pub fn to_subject(self) -> String {
        format!("{}{}.{}.{}", subject::ACK, self.name, self.sender, self.seq)
    }
}

enum Sent {
    Message { sender: SenderId, seq: u64, turn: u64, bytes: usize },
    Place(Cursor),
}

pub struct Durable {
    filter: String,
    /// After the last message that was acknowledged. A new one takes a moment to have one.
    place: Option<Cursor>,
    /// When it was made, if that was in this run.
    made: Option<Time>,
    is_connected: bool,
    /// What has been sent and not acknowledged. Its first entry is always a message. It outlasts the reader, since a
    /// client may unsubscribe first and acknowledge afterwards.
    sent: VecDeque<Sent>,
    unacknowledged: usize,
    unacknowledged_bytes: usize,
}

impl Durable {
    fn new(filter: String, place: Option<Cursor>, made: Option<Time>) -> Self {
        Self {
            filter,
            place,
            made,
            is_connected: false,
            sent: VecDeque::new(),
            unacknowledged: 0,
            unacknowledged_bytes: 0,
        }
    }
}

#[derive(Default)]
pub struct Durables {
    pub limits: DurableLimits,
    by_name: BTreeMap<String, Durable>,
    /// Whether a place has moved since the last save, and whether one has come or gone.
    has_moved: bool,
    has_changed: bool,
    last_save: Time,
    /// The revision of the last save of such a change.
    change_revision: u64,
    /// Whether one has come or gone since [`take_filters`](Self::take_filters).
    has_new_filters: bool,
}

impl Durables {
    /// Takes over what an earlier run has saved.
    pub fn restore(&mut self, bytes: &[u8]) -> Option<()> {
        for history::Durable { name, filter, place } in stored::decode::<Vec<_>>(bytes)? {
            self.by_name.insert(name, Durable::new(filter, Some(place.parse().ok()?), None));
        }
        self.has_new_filters = true;
        Some(())
    }

    /// The filters of all, if they may have changed since the last call.
    pub fn take_filters(&mut self) -> Option<impl ExactSizeIterator<Item = &str>> {
        std::mem::take(&mut self.has_new_filters)
            .then(|| self.by_name.values().map(|durable| &*durable.filter))
    }

    fn encode(&self) -> Vec<u8> {
        let placed = self.by_name.iter().filter_map(|(name, durable)| {
            let place = durable.place.as_ref()?.to_string();
            Some(history::Durable { name: name.clone(), filter: durable.filter.clone(), place })
        });
        stored::encode(&Vec::from_iter(placed))
    }

    pub fn deadline(&self) -> Time {
        match self.has_moved {
            _ if self.has_changed => Time::LONG_AGO,
            true => self.last_save + SAVE_INTERVAL,
            false => Time::NEVER,
        }
    }

    pub fn save(&mut self, core: &mut Core, now: Time) {
        let revision = core.save_durables(|| self.encode());
        if self.has_changed {
            self.change_revision = revision;
        }
        (self.has_moved, self.has_changed, self.last_save) = (false, false, now);
    }

    /// Whether each one that a client has asked for would outlive a crash, as far as the node can see to that.
    pub fn are_safe(&self, core: &Core) -> bool {
        let are_placed =
            self.by_name.values().all(|durable| durable.place.is_some() || !durable.is_connected);
        are_placed && !self.has_changed && core.is_saved(self.change_revision)
    }

    /// Where a new reader of this name and filter is to start, and when the subscription was made. The error says why it
    /// cannot.
    pub fn start_of(&self, name: &str, filter: &str, now: Time) -> Result<(Start, Option<Time>), String> {
        match self.by_name.get(name) {
            Some(durable) if durable.filter != filter => Err(format!(
                "the durable subscription {name:?} has the filter {:?}; use that, or another name, or delete it",
                durable.filter
            )),
            Some(durable) if durable.is_connected => Err(format!(
                "the durable subscription {name:?} has a reader already, and takes one at a time; close that, or use another name"
            )),
            Some(Durable { place: Some(place), made, .. }) => Ok((Start::After(place.clone()), *made)),
            Some(Durable { made, .. }) => Ok((Start::Since(now.since(made.unwrap_or(now))), *made)),
            None if name.len() > MAX_NAME_BYTES || subject::check_subject(name.as_bytes()).is_err() => {
                Err(format!(
                    "a durable subscription's name is one word of up to {MAX_NAME_BYTES} bytes, and no wildcard"
                ))
            }
            None if self.by_name.len() >= self.limits.count => Err(format!(
                "the node has {} durable subscriptions, which is its --max-durables; delete one",
                self.by_name.len()
            )),
            None => Ok((Start::Now, None)),
        }
    }

    pub fn connect(&mut self, name: &str, filter: &str, now: Time) {
        self.has_new_filters |= !self.by_name.contains_key(name);
        let (place, made) = self.by_name.remove(name).map_or((None, Some(now)), |old| (old.place, old.made));
        self.by_name
            .insert(name.into(), Durable { is_connected: true, ..Durable::new(filter.into(), place, made) });
    }

    pub fn disconnect(&mut self, name: &str) {
        self.by_name.get_mut(name).into_iter().for_each(|durable| durable.is_connected = false);
    }

    pub fn delete(&mut self, name: &str) -> Result<(), String> {
        match self.by_name.get(name) {
            None => {
                return Err(format!(
                    "this node has no durable subscription {name:?}; `rumord status` lists them"
                ));
            }
            Some(durable) if durable.is_connected => {
                return Err(format!("the durable subscription {name:?} has a reader; close that first"));
            }
            Some(_) => self.by_name.remove(name),
        };
        (self.has_changed, self.has_new_filters) = (true, true);
        Ok(())
    }

    /// Whether its reader may be sent another message.
    pub fn has_room(&self, name: &str) -> bool {
        self.by_name.get(name).is_some_and(|durable| {
            durable.unacknowledged < self.limits.unacknowledged
                && durable.unacknowledged_bytes < MAX_UNACKNOWLEDGED_BYTES
        })
    }

    pub fn note_sent(&mut self, Ack { name, sender, seq }: Ack<'_>, turn: u64, bytes: usize) {
        let Some(durable) = self.by_name.get_mut(name) else { return };
        durable.sent.push_back(Sent::Message { sender, seq, turn, bytes });
        durable.unacknowledged += 1;
        durable.unacknowledged_bytes += bytes;
    }

    /// Notes the place after all that has been sent.
    pub fn note_place(&mut self, name: &str, place: Cursor) {
        let Some(durable) = self.by_name.get_mut(name) else { return };
        match durable.sent.back_mut() {
            Some(Sent::Place(earlier)) => *earlier = place,
            Some(Sent::Message { .. }) => durable.sent.push_back(Sent::Place(place)),
            None => {
                self.has_changed |= durable.place.replace(place).is_none();
                self.has_moved = true;
            }
        }
    }

    /// Acknowledges a message and all before it. One that is acknowledged already is ignored.
    pub fn acknowledge(&mut self, ack: Ack<'_>) {
        let Some(durable) = self.by_name.get_mut(ack.name) else { return };
        let is_it = |sent: &Sent| matches!(*sent, Sent::Message { sender, seq, .. } if (sender, seq) == (ack.sender, ack.seq));
        let Some(at) = durable.sent.iter().position(is_it) else { return };
        let end = at + 1 + usize::from(matches!(durable.sent.get(at + 1), Some(Sent::Place(_))));
        for sent in durable.sent.drain(..end) {
            match sent {
                Sent::Place(place) => durable.place = Some(place),
                Sent::Message { sender, seq, turn, bytes } => {
                    durable
                        .place
                        .iter_mut()
                        .filter(|_| seq > 0)
                        .for_each(|place| place.advance(sender, seq, turn));
                    durable.unacknowledged -= 1;
                    durable.unacknowledged_bytes -= bytes;
                }
            }
        }
        self.has_moved = true;
    }

    pub fn count(&self) -> usize {
        self.by_name.len()
    }

    pub fn status(&self, core: &Core) -> Vec<DurableStatus> {
        let describe = |(name, durable): (&String, &Durable)| DurableStatus {
            name: name.clone(),
            filter: durable.filter.clone(),
            connected: durable.is_connected,
            lag: durable.place.as_ref().map_or(0, |place| core.lag_of(place)),
            unacknowledged: if durable.is_connected { durable.unacknowledged } else { 0 },
        };
        self.by_name.iter().map(describe).collect()
    }
}
