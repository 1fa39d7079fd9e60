//! The event loop's end of the library's subscriptions. Each gets what matches it once a turn, and no copy is made.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, atomic::Ordering::Relaxed},
};

use super::{
    calls::Calls,
    channel::{Channel, End, Events, Note},
    event::{Delivered, Event, SnapshotRequest},
    names::SenderNames,
    workers::LibraryWorkers,
};
use crate::{
    node::base::Error,
    protocol::{Core, Now, Start, Time},
    pubsub::{
        Hub, Notice, Revision,
        engine::{
            self, Engine, LONG_BACKLOG_BYTES, MAX_BACKLOG_BYTES, Routed, Source, Subscriber, SubscriptionKey,
            Terms, Written, has_stopped_reading,
        },
    },
    sync::lock,
    wire::Group,
};

/// A subscription to the history is given more while it has less than this unread.
pub const HUNGRY_BYTES: usize = 1 << 20;
const CURSOR_BYTES_PER_SENDER: usize = 32;

/// Called once a member of a queue group is in force, or a subscription to the history has its first cursor, or with
/// the reason why not.
pub type Joined = Box<dyn FnOnce(Result<(), Error>) + Send>;

pub struct Feed {
    channel: Arc<Channel>,
    /// What this turn has brought. It goes to the channel in one step.
    staged: Events,
    read: u64,
    last_progress: Time,
    /// Whether its publishers must wait for it.
    is_behind: bool,
    /// Whether it reads the history.
    is_replay: bool,
    /// Called once it has its first cursor.
    placed: Option<Joined>,
    end: End,
}

impl Feed {
    pub fn new(channel: Arc<Channel>) -> Self {
        Self {
            channel,
            staged: Events::default(),
            read: 0,
            last_progress: Time::NEVER,
            is_behind: false,
            is_replay: false,
            placed: None,
            end: End::Stopped,
        }
    }

    fn terms(&self, group: Option<Group>) -> Terms {
        let (subscriber, filter) =
            (Subscriber::Library(self.channel.id), self.channel.filter.as_bytes().into());
        Terms { subscriber, filter, group, sid: Arc::default(), with_metadata: false }
    }

    fn stage(&mut self, event: Event) {
        self.staged.push_note(Note::Event(event), 0);
    }

    fn hand_over(&mut self, end: Option<End>) {
        self.channel.bytes.fetch_add(self.staged.bytes(), Relaxed);
        let has_place = self.placed.is_some() && self.staged.notes().any(|note| note.cursor().is_some());
        let mut queue = lock(&self.channel.queue);
        queue.unread.append(&mut self.staged);
        queue.end = end;

        drop(queue);
        self.channel.changed.notify(usize::MAX);
        self.placed.take_if(|_| has_place).into_iter().for_each(|placed| placed(Ok(())));
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.hand_over(Some(self.end));
    }
}

#[derive(Default)]
pub struct Feeds {
    /// By their numbers, and so the oldest first.
    feeds: BTreeMap<u64, (SubscriptionKey, Feed)>,
    /// Those that have something unread. A turn looks at no others, so idle ones cost nothing.
    active: BTreeSet<u64>,
    /// What the subscriptions to the history have unread, as of the last turn.
    replay_bytes: usize,
    pub workers: LibraryWorkers,
    /// The members of queue groups that the other nodes have yet to hear of.
    joining: Vec<(Revision, Joined)>,
    pub calls: Calls,
    names: SenderNames,
    pub slow_consumers: u64,
}

impl Feeds {
    pub fn add(&mut self, hub: &mut Hub, feed: Feed, queue: Option<(Group, Joined)>) {
        let (id, (group, joined)) = (feed.channel.id, queue.unzip());
        let terms = feed.terms(group);
        if !hub.has_room_for_group(&terms) {
            let fault = "there are too many queue subscriptions with different filters; use wildcards";
            return joined.into_iter().for_each(|joined| joined(Err(Error::Invalid(fault.into()))));
        }
        let (key, revision) = hub.subscribe(terms);
        if group.is_some() {
            self.workers.add(Arc::clone(&feed.channel));
        }
        self.feeds.insert(id, (key, feed));
        self.joining.extend(joined.map(|joined| (revision, joined)));
    }

    pub fn add_replay(
        &mut self,
        (core, now, hub): (&mut Core, Now, &mut Hub),
        mut feed: Feed,
        start: Start,
        placed: Joined,
    ) {
        let has_place = matches!(start, Start::After(_));
        match hub.replayer.subscribe((core, now, &mut hub.engine), feed.terms(None), start, false) {
            Ok(key) => {
                feed.is_replay = true;
                if has_place {
                    placed(Ok(()))
                } else {
                    feed.placed = Some(placed)
                }
                self.feeds.insert(feed.channel.id, (key, feed));
            }
            Err(fault) => placed(Err(Error::Invalid(fault))),
        }
    }

    pub fn is_hungry(&self, id: u64, bytes: usize) -> bool {
        let Some((_, feed)) = self.feeds.get(&id) else { return false };
        let unread = feed.channel.bytes.load(Relaxed) + feed.staged.bytes();
        // One that has read everything is not kept waiting for the others so soon.
        unread < bytes.min(HUNGRY_BYTES)
            && self.replay_bytes < MAX_BACKLOG_BYTES / if unread == 0 { 1 } else { 2 }
    }

    pub fn notify(&mut self, id: u64, notice: Notice) {
        let Some((_, feed)) = self.feeds.get_mut(&id) else { return };
        self.active.insert(id);
        match notice {
            Notice::Gap(gap) => feed.stage(Event::Gap(gap)),
            Notice::UnknownGap => feed.stage(Event::UnknownGap),
            Notice::Place(place) => {
                let bytes = place.senders() * CURSOR_BYTES_PER_SENDER;
                feed.staged.push_note(Note::Place(place), bytes);
            }
        }
    }

    /// Tells the application of those members of queue groups that the other nodes now know of.
    pub fn confirm(&mut self, hub: &mut Hub) {
        self.joining
            .extract_if(.., |(revision, _)| hub.is_in_force(*revision))
            .for_each(|(_, joined)| joined(Ok(())));
    }

    pub fn remove(&mut self, engine: &mut Engine, id: u64) {
        if let Some((key, _)) = self.feeds.remove(&id) {
            engine.table.unsubscribe(key);
        }
        self.active.remove(&id);
        self.workers.watch(id);
        self.calls.remove(engine, id);
    }

    /// Ends the subscriptions that are in queue groups, so that their work goes to other nodes.
    pub fn end_groups(&mut self, engine: &mut Engine) {
        let members = self.feeds.iter().filter(|(_, (key, _))| engine.table.terms(*key).group.is_some());
        Vec::from_iter(members.map(|(&id, _)| id)).into_iter().for_each(|id| self.remove(engine, id));
    }

    /// How many more bytes the fullest subscription can take.
    pub fn room(&self) -> usize {
        let fullest = self.active.iter().map(|id| self.feeds[id].1.channel.bytes.load(Relaxed)).max();
        MAX_BACKLOG_BYTES.saturating_sub(fullest.unwrap_or(0))
    }

    #[inline]
    pub fn write(&mut self, id: u64, terms: &Terms, message: &Routed<'_>) -> Written {
        let (Some((_, feed)), Some(Source { batch, index, .. })) = (self.feeds.get_mut(&id), message.source)
        else {
            self.calls.write(id, message);
            return Written::default();
        };
        if feed.staged.is_empty() {
            self.active.insert(id);
        }
        let hold = || Delivered { batch: batch.clone(), sender_name: None };
        feed.staged.push_message((batch, index), terms.group, |_| true, hold);
        Written { copied: 0, is_behind: feed.is_behind }
    }

    /// Tells the live subscriptions. Those to the history are at another place, and have gaps of their own.
    pub fn announce(&mut self, event: impl Fn() -> Event) {
        for (&id, (_, feed)) in self.feeds.iter_mut().filter(|(_, (_, feed))| !feed.is_replay) {
            feed.stage(event());
            self.active.insert(id);
        }
    }

    /// Asks the application for its state. Returns false if it takes no part in snapshots.
    pub fn request_snapshot(&mut self, request: impl FnOnce() -> SnapshotRequest) -> bool {
        let hook = self.feeds.values_mut().rfind(|(_, feed)| feed.channel.takes_snapshots);
        let Some((_, feed)) = hook else { return false };
        feed.stage(Event::Snapshot(request()));
        self.active.insert(feed.channel.id);
        true
    }

    /// Hands over what this turn has brought, and cuts off subscriptions that are far behind and no longer read. An
    /// edge node cannot pause the publishers of other nodes, so it also cuts off one whose backlog would stop
    /// delivery.
    pub fn flush(&mut self, engine: &mut Engine, now: Time, core: &Core) {
        self.calls.flush(engine, now, core, &mut self.names);
        let mut stuck = Vec::new();
        self.replay_bytes = 0;
        self.active.retain(|&id| {
            let (_, feed) = self.feeds.get_mut(&id).expect("only feeds are active");
            let (read, backlog) = (feed.channel.read.load(Relaxed), feed.channel.bytes.load(Relaxed));
            if read != feed.read || backlog == 0 {
                (feed.read, feed.last_progress) = (read, now);
            }
            self.replay_bytes += if feed.is_replay { backlog + feed.staged.bytes() } else { 0 };
            let is_behind = engine::is_behind(feed.is_behind, backlog);
            if std::mem::replace(&mut feed.is_behind, is_behind) && !is_behind {
                engine.table.note_caught_up(Subscriber::Library(id));
            }
            let is_stuck = backlog >= LONG_BACKLOG_BYTES && has_stopped_reading(feed.last_progress, now);
            if is_stuck || (core.is_edge() && backlog >= MAX_BACKLOG_BYTES) {
                tracing::warn!(
                    "cut off the subscription to {:?}: it is full and not read in time",
                    feed.channel.filter
                );
                feed.end = End::Cut;
                stuck.push(id);
            } else if !feed.staged.is_empty() {
                for delivered in feed.staged.handles_mut() {
                    delivered.sender_name = self.names.of(core, delivered.batch.sender);
                }
                if feed.staged.jobs() > 0 {
                    self.workers.watch(id);
                }
                feed.hand_over(None);
                return true;
            }
            backlog > 0
        });
        self.slow_consumers += stuck.len() as u64;
        stuck.into_iter().for_each(|id| self.remove(engine, id));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::Settings;

    /// An application that waits for each of its subscriptions gives the loop a turn for each.
    #[test]
    fn a_turn_looks_only_at_subscriptions_with_something_unread() {
        let now = Now::default();
        let core = Core::new(Settings::new("a", ([127, 0, 0, 1], 1).into()), [0; 32], now).unwrap();
        let (mut hub, mut feeds, mut steps) = (Hub::new(&core, now.time), Feeds::default(), 0);
        for number in 0..10_000u16 {
            let (channel, group) = (Channel::new("jobs", false), Group::named(&number.to_le_bytes()));
            feeds.add(&mut hub, Feed::new(Arc::clone(&channel)), Some((group, Box::new(drop))));
            feeds.notify(channel.id, Notice::UnknownGap);
            steps += feeds.active.len();
            feeds.flush(&mut hub.engine, now.time, &core);
            assert!(channel.bytes.swap(0, Relaxed) > 0, "it has had its event");
        }
        assert!(steps <= 2 * 10_000, "{steps}");
    }
}
