//! The other voters: which running node each one is, and what it is safe to tell it.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};

use super::{link::Link, log::PaxosMessage, state::SharedState};
use crate::{
    protocol::{Event, Time, context::Context, store::MAX_STREAMS, warnings::Subject},
    wire::{self, Frame, Mark, SenderId},
};

/// Messages that wait for the disk. Beyond this the link starts afresh, as after a loss.
const MAX_UNSTORED: usize = 4096;

/// What one voter tells another. The order of the variants is the wire format.
#[derive(Debug, Serialize, Deserialize)]
pub enum Note {
    /// Begins every session: the voter list, and whether the sender started without stored state.
    Hello {
        voters: Vec<String>,
        blank: bool,
    },
    /// The receiver has voted before, and has forgotten it.
    Amnesia,
    Paxos(Box<PaxosMessage>),
    /// How far the sender holds these streams.
    Holds(Vec<(SenderId, Mark)>),
}

pub struct Voter {
    link: Link,
    /// Whether its hello was in order.
    trusted: bool,
    /// Whether this node's hello is on the link.
    greeted: bool,
    /// Notes that may go once the state has been stored up to their version.
    unstored: VecDeque<(u64, Vec<u8>)>,
    pub holds: BTreeMap<SenderId, Mark>,
}

/// What the sequencer must act on.
pub enum Heard {
    /// Notes between the two may have been lost.
    Reconnected,
    Paxos(Box<PaxosMessage>),
    Holds,
}

pub struct Peers {
    /// By place. `None` for this node, and for a voter that is not running.
    voters: Vec<Option<Voter>>,
    state: SharedState,
    blank: bool,
    roster_version: u64,
}

impl Peers {
    pub fn new(state: SharedState, blank: bool) -> Self {
        let voters = state.lock().voters.iter().map(|_| None).collect();
        Self { voters, state, blank, roster_version: 0 }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Voter> {
        self.voters.iter().flatten()
    }

    pub fn deadline(&self) -> Time {
        self.iter().map(|voter| voter.link.deadline()).min().unwrap_or(Time::NEVER)
    }

    /// Follows the roster: a voter is the youngest node of its name. Returns the places that changed.
    pub fn follow_roster(&mut self, cx: &Context) -> Vec<usize> {
        if std::mem::replace(&mut self.roster_version, cx.roster.version()) == cx.roster.version() {
            return Vec::new();
        }
        let names = self.state.lock().voters.clone();
        let mut changed = Vec::new();
        for (place, name) in names.iter().enumerate().filter(|(_, name)| **name != cx.settings.name) {
            let named = cx.roster.iter().filter(|peer| peer.name == *name && peer.state.is_live());
            let Some(peer) = named.max_by_key(|peer| (peer.born, peer.id)) else { continue };
            let current = self.voters[place].as_ref().map(|voter| voter.link.peer);
            // The link to a run that was wrongly thought dead must live on, as its other end does.
            let is_newer = |current| cx.roster.get(current).is_none_or(|current| current.born < peer.born);
            if current.is_none_or(|current| current != peer.id && is_newer(current)) {
                let link = Link::new(peer.id);
                self.voters[place] = Some(Voter {
                    link,
                    trusted: false,
                    greeted: false,
                    unstored: VecDeque::new(),
                    holds: BTreeMap::new(),
                });
                self.greet(place);
                changed.push(place);
            }
        }
        changed
    }

    fn greet(&mut self, place: usize) {
        let voters = self.state.lock().voters.clone();
        self.send(place, &Note::Hello { voters, blank: self.blank });
    }

    /// Queues a note, to go when all that this voter has done so far is on disk.
    pub fn send(&mut self, place: usize, note: &Note) {
        if let Some(Some(voter)) = self.voters.get_mut(place) {
            // Heartbeats promise nothing, and a slow disk must not look like a dead voter.
            let is_heartbeat =
                matches!(note, Note::Paxos(message) if matches!(**message, PaxosMessage::BLE(_)));
            if (is_heartbeat || matches!(note, Note::Holds(_))) && voter.greeted {
                voter.link.queue(&wire::encode(note));
            } else {
                voter.unstored.push_back((self.state.lock().version, wire::encode(note)));
            }
        }
    }

    /// Sends what the state stored up to `stored` allows. Returns the places whose link began afresh.
    pub fn flush(&mut self, cx: &mut Context, stored: u64) -> Vec<usize> {
        let mut restarted = Vec::new();
        for (place, voter) in self.voters.iter_mut().enumerate() {
            let Some(voter) = voter else { continue };
            if voter.link.is_clogged() || voter.unstored.len() > MAX_UNSTORED {
                voter.link.restart();
                voter.unstored.clear();
                voter.greeted = false;
                restarted.push(place);
            }
            while voter.unstored.front().is_some_and(|(version, _)| *version <= stored)
                && let Some((_, note)) = voter.unstored.pop_front()
            {
                voter.link.queue(&note);
                voter.greeted = true;
            }
            voter.link.flush(cx);
        }
        restarted.iter().for_each(|&place| self.greet(place));
        restarted
    }

    /// Handles a link's frame, and returns the sender's place with what it said.
    pub fn handle(&mut self, cx: &mut Context, from: SenderId, frame: Frame) -> Option<(usize, Vec<Heard>)> {
        let place = self
            .voters
            .iter()
            .position(|voter| voter.as_ref().is_some_and(|voter| voter.link.peer == from))?;
        let link = &mut self.voters[place].as_mut()?.link;
        let notes = match frame {
            Frame::Segment(segment) => link.handle_segment(cx, segment),
            Frame::Received { session, offset } => {
                link.handle_received(session, offset);
                Vec::new()
            }
            _ => Vec::new(),
        };
        Some((place, notes.iter().filter_map(|note| self.hear(cx, place, wire::decode(note)?)).collect()))
    }

    fn hear(&mut self, cx: &mut Context, place: usize, note: Note) -> Option<Heard> {
        let voter = self.voters[place].as_mut()?;
        match note {
            Note::Hello { voters, blank } => {
                self.judge(cx, place, &voters, blank).then_some(Heard::Reconnected)
            }
            Note::Amnesia if self.blank => {
                cx.emit(Event::Fatal(
                    "this voter has voted before, but its --data-dir held no state; restore the directory, or \
                     replace it with a copy of the leader's (docs/guarantees.md has the steps)"
                        .into(),
                ));
                None
            }
            Note::Paxos(message) if voter.trusted => Some(Heard::Paxos(message)),
            Note::Holds(marks) if voter.trusted => {
                // A stream that this node has not opened yet counts too: it will not be told again.
                voter.holds.extend(marks);
                while voter.holds.len() > MAX_STREAMS {
                    voter.holds.pop_first();
                }
                Some(Heard::Holds)
            }
            _ => None,
        }
    }

    /// Whether a voter that says hello may vote.
    fn judge(&mut self, cx: &mut Context, place: usize, voters: &[String], blank: bool) -> bool {
        let Some(voter) = &mut self.voters[place] else { return false };
        let (id, mut state) = (voter.link.peer, self.state.lock());
        let name = cx.name_of(id);
        voter.trusted = false;
        if voters != state.voters {
            cx.warn(Subject::OtherList, || {
                format!("{name} has other --voters; give every node the same list")
            });
        } else if blank && state.seen[place].is_some_and(|earlier| earlier != id) {
            cx.warn(Subject::OtherList, || {
                format!("the voter {name} has lost its --data-dir, and may not vote")
            });
            drop(state);
            self.send(place, &Note::Amnesia);
            return false;
        } else {
            state.version += u64::from(state.seen[place].is_none());
            state.seen[place].get_or_insert(id);
            voter.trusted = true;
        }
        voter.trusted
    }

    /// Forgets what is held of retired streams, unless that goes past their end: those will open again.
    pub fn forget_holdings(&mut self, end_of: impl Fn(SenderId) -> Option<Mark>) {
        for voter in self.voters.iter_mut().flatten() {
            voter.holds.retain(|&sender, &mut held| end_of(sender).is_none_or(|end| held > end));
        }
    }
}
