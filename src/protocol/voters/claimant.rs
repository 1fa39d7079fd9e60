//! One running node that bears a voter's name: what it has said, and what it is safe to tell it.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use super::note::{Note, PaxosMessage, Report, Role, Verdict};
use crate::{
    protocol::{
        delivery::MAX_STREAMS,
        link::{Channel, Links, Receipts},
        peers::Roster,
        time::{Clock, Time},
    },
    wire::{self, Mark, SenderId, Service},
};

/// A node that has left a note unconfirmed for this long is taken to be gone. If another waits for
/// its seat, it loses that.
const ANSWER_TIME: Duration = Duration::from_secs(1);
/// Messages that wait for the disk. Beyond this the link starts afresh, as after a loss.
const MAX_UNSTORED: usize = 4096;

pub struct Claimant {
    /// The rank of its name among the voters.
    pub rank: usize,
    /// When this node first heard of it.
    pub since: Time,
    pub channel: Channel,
    /// What the link had shown of it at the beginning of this turn.
    pub receipts: Receipts,
    /// Its list of voters, and its latest report.
    pub voters: Option<Vec<String>>,
    pub report: Option<Report>,
    /// What it makes of this node, and this node of it.
    pub their_verdict: Option<Verdict>,
    pub verdict: Option<Verdict>,
    /// Whether the two vote together. Each of them finds that out from the same two reports, and
    /// votes follow those on the link, so no vote reaches a side that is not ready for it.
    pub is_partner: bool,
    pub holds: BTreeMap<SenderId, Mark>,
    /// The last report on the link's present session.
    told: Option<Report>,
    /// Notes that may go once the state has been stored up to their version.
    unstored: VecDeque<(u64, Vec<u8>)>,
    /// Notes that go at the end of this turn.
    unsent: Vec<Vec<u8>>,
}

/// What the voter must act on.
pub enum Heard {
    /// Notes between the two may have been lost.
    Reconnected,
    Paxos(Box<PaxosMessage>),
    Holds,
}

impl Claimant {
    pub fn new(id: SenderId, rank: usize, clock: &Clock) -> Self {
        Self {
            rank,
            since: clock.now,
            channel: Channel::only(Service::Votes, id),
            receipts: Receipts::default(),
            voters: None,
            report: None,
            their_verdict: None,
            verdict: None,
            is_partner: false,
            holds: BTreeMap::new(),
            told: None,
            unstored: VecDeque::new(),
            unsent: Vec::new(),
        }
    }

    pub fn id(&self) -> SenderId {
        self.channel.peer
    }

    pub fn role(&self) -> Role {
        self.report.map_or(Role::Applicant, |report| report.role)
    }

    /// For how long it has left a note unconfirmed.
    pub fn silence(&self, clock: &Clock) -> Duration {
        clock.watched(self.receipts.silent_since)
    }

    pub fn answers(&self, clock: &Clock, roster: &Roster) -> bool {
        roster.is_live(self.id()) && self.silence(clock) < ANSWER_TIME
    }

    /// Whether both sides are content with each other's directory.
    pub fn is_agreed(&self) -> bool {
        self.verdict == Some(Verdict::Accepted) && self.their_verdict == Some(Verdict::Accepted)
    }

    pub fn hear(&mut self, note: Note) -> Option<Heard> {
        match note {
            Note::Hello(voters) => {
                self.voters = Some(voters);
                return self.is_partner.then_some(Heard::Reconnected);
            }
            Note::Report(report) => (self.report, self.their_verdict) = (Some(report), report.verdict),

            Note::Paxos(message) if self.is_partner => return Some(Heard::Paxos(message)),
            Note::Holds(marks) if self.is_partner => {
                // A stream that this node has not opened yet counts too: it will not be told again.
                self.holds.extend(marks);
                while self.holds.len() > MAX_STREAMS {
                    self.holds.pop_first();
                }
                return Some(Heard::Holds);
            }
            Note::Paxos(_) | Note::Holds(_) => {}
        }
        None
    }

    /// Tells it of any change in this node's role or verdict, and with `in_full` also of new votes.
    pub fn tell(&mut self, report: Report, voters: &[String], in_full: bool) {
        let is_news = |told: Report| {
            Report { votes: if in_full { told.votes } else { report.votes }, ..told } != report
        };
        let before = self.told;
        if before.is_some_and(|told| !is_news(told)) {
            return;
        }
        self.told = Some(report);
        self.unsent.push(wire::encode(&Note::Report(report)));
        if before.is_none() {
            self.unsent.push(wire::encode(&Note::Hello(voters.to_vec())));
        }
    }

    /// Begins or ends voting together. Returns whether it has begun.
    pub fn set_partner(&mut self, is_partner: bool) -> bool {
        if std::mem::replace(&mut self.is_partner, is_partner) == is_partner {
            return false;
        }
        self.unstored.clear();
        is_partner
    }

    /// Makes sure that something is on the link for it to confirm, which shows that it is running.
    pub fn prod(&mut self, links: &Links) {
        if let Some(told) = self.told.filter(|_| links.is_idle(self.channel) && self.unsent.is_empty()) {
            self.unsent.push(wire::encode(&Note::Report(told)));
        }
    }

    /// Queues a note, to go when the state has been stored up to `version`.
    pub fn send(&mut self, note: &Note, version: u64) {
        // Heartbeats and holdings promise nothing, and a slow disk must not look like a dead voter.
        match note {
            Note::Paxos(message) if !matches!(**message, PaxosMessage::BLE(_)) => {
                self.unstored.push_back((version, wire::encode(note)))
            }
            _ => self.unsent.push(wire::encode(note)),
        }
    }

    /// Puts on the link what the state stored up to `stored` allows. Returns whether a new session has begun.
    pub fn release(&mut self, links: &mut Links, report: Report, voters: &[String], stored: u64) -> bool {
        let restarts = !links.is_open(self.channel) || self.unstored.len() > MAX_UNSTORED;
        if restarts {
            self.hang_up(links);
            links.open(self.channel);
        }
        let released = self.unstored.partition_point(|&(version, _)| version <= stored);
        // The report goes first, so whoever counts a vote also remembers that it was cast.
        self.tell(report, voters, released > 0 || !self.unsent.is_empty());
        let notes = self.unsent.drain(..).chain(self.unstored.drain(..released).map(|(_, note)| note));
        notes.for_each(|note| links.send(self.channel, &note));
        restarts
    }

    /// Ends the session, and drops what waits for it.
    pub fn hang_up(&mut self, links: &mut Links) {
        links.close(self.channel);
        (self.unsent, self.unstored, self.told) = Default::default();
    }
}
