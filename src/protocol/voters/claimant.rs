//! One running node that bears a voter's name: what it has said, and what it is safe to tell it.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use omnipaxos::messages::ballot_leader_election::{BLEMessage, HeartbeatMsg};

use super::{
    consensus,
    link::Link,
    note::{Note, PaxosMessage, Report, Role, Verdict},
};
use crate::{
    protocol::{
        delivery::MAX_STREAMS,
        outbox::Outbox,
        peers::Roster,
        time::{Clock, Time},
    },
    wire::{self, Frame, Mark, SenderId},
};

/// A node that has left a note unconfirmed for this long is taken to be gone. If another waits for
/// its seat, it loses that.
const ANSWER_TIME: Duration = Duration::from_secs(1);
/// Messages that wait for the disk. Beyond this the link starts afresh, as after a loss.
const MAX_UNSTORED: usize = 4096;

pub struct Hello {
    pub voters: Vec<String>,
    pub blank: bool,
}

pub struct Claimant {
    /// The rank of its name among the voters.
    pub rank: usize,
    /// When this node first heard of it.
    pub since: Time,
    pub link: Link,
    pub hello: Option<Hello>,
    /// Its latest report. A voter of the first release sends a hello and no report.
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
            link: Link::new(id, clock.now.since(clock.started)),
            hello: None,
            report: None,
            their_verdict: None,
            verdict: None,
            is_partner: false,
            holds: BTreeMap::new(),
            told: None,
            unstored: VecDeque::new(),
        }
    }

    pub fn id(&self) -> SenderId {
        self.link.peer
    }

    /// A voter that sends no reports votes from its start.
    pub fn role(&self) -> Role {
        self.report.map_or(Role::Voting, |report| report.role)
    }

    pub fn answers(&self, clock: &Clock, roster: &Roster) -> bool {
        roster.is_live(self.id()) && self.link.silence(clock) < ANSWER_TIME
    }

    fn sends_no_reports(&self) -> bool {
        self.hello.is_some() && self.report.is_none()
    }

    /// Whether both sides are content with each other's directory.
    pub fn is_agreed(&self) -> bool {
        self.verdict == Some(Verdict::Accepted) && self.their_verdict == Some(Verdict::Accepted)
    }

    /// Handles a link's frame, and returns the notes that it completes.
    pub fn handle(&mut self, now: Time, outbox: &mut Outbox, roster: &Roster, frame: Frame) -> Vec<Note> {
        match frame {
            Frame::Segment(segment) => self
                .link
                .handle_segment(outbox, roster, segment)
                .iter()
                .filter_map(|note| wire::decode(note))
                .collect(),
            Frame::Received { session, offset } => {
                self.link.handle_received(now, session, offset);
                Vec::new()
            }
            _ => Vec::new(),
        }
    }

    pub fn hear(&mut self, note: Note) -> Option<Heard> {
        match note {
            Note::Hello { voters, blank } => {
                self.hello = Some(Hello { voters, blank });
                return self.is_partner.then_some(Heard::Reconnected);
            }
            Note::Report(report) => (self.report, self.their_verdict) = (Some(report), report.verdict),
            Note::Amnesia if self.sends_no_reports() => self.their_verdict = Some(Verdict::Forgetful),
            Note::Paxos(message) if self.is_partner => return Some(Heard::Paxos(message)),
            Note::Paxos(message) if self.sends_no_reports() => {
                if matches!(*message, PaxosMessage::BLE(BLEMessage { msg: HeartbeatMsg::Reply(_), .. })) {
                    self.their_verdict = Some(Verdict::Accepted);
                }
            }
            Note::Holds(marks) if self.is_partner => {
                // A stream that this node has not opened yet counts too: it will not be told again.
                self.holds.extend(marks);
                while self.holds.len() > MAX_STREAMS {
                    self.holds.pop_first();
                }
                return Some(Heard::Holds);
            }
            Note::Amnesia | Note::Paxos(_) | Note::Holds(_) => {}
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
        self.link.queue(&wire::encode(&Note::Report(report)));
        if before.is_none() {
            self.greet(voters);
        }
        let is_refusal = |report: Report| report.verdict == Some(Verdict::Forgetful);
        if self.sends_no_reports() && is_refusal(report) && !before.is_some_and(is_refusal) {
            self.link.queue(&wire::encode(&Note::Amnesia));
        }
    }

    fn greet(&mut self, voters: &[String]) {
        let blank = self.told.is_some_and(|told| told.role == Role::Applicant && told.votes.is_blank());
        self.link.queue(&wire::encode(&Note::Hello { voters: voters.to_vec(), blank }));
    }

    /// Begins or ends voting together. Returns whether it has begun.
    pub fn set_partner(&mut self, is_partner: bool, voters: &[String]) -> bool {
        if std::mem::replace(&mut self.is_partner, is_partner) == is_partner {
            return false;
        }
        self.unstored.clear();
        // What it has said so far was dropped. A hello makes such a voter say it again.
        if is_partner && self.sends_no_reports() {
            self.greet(voters);
        }
        is_partner
    }

    /// Makes sure that something is on the link for it to confirm, which shows that it is running.
    /// This node has the rank `me` among the voters.
    pub fn prod(&mut self, me: usize) {
        let Some(told) = self.told.filter(|_| self.link.is_idle()) else { return };
        // A voter that sends no reports shows its consent only by answering a heartbeat. It drops one
        // that comes before this node's hello, so it is asked here, until it answers.
        let note = match self.sends_no_reports() && self.their_verdict.is_none() {
            true => Note::Paxos(Box::new(consensus::heartbeat(me, self.rank))),
            false => Note::Report(told),
        };
        self.link.queue(&wire::encode(&note));
    }

    /// Queues a note, to go when the state has been stored up to `version`.
    pub fn send(&mut self, note: &Note, version: u64) {
        // Heartbeats and holdings promise nothing, and a slow disk must not look like a dead voter.
        match note {
            Note::Paxos(message) if !matches!(**message, PaxosMessage::BLE(_)) => {
                self.unstored.push_back((version, wire::encode(note)))
            }
            _ => self.link.queue(&wire::encode(note)),
        }
    }

    /// Puts on the link what the state stored up to `stored` allows. Returns whether the link began afresh.
    pub fn release(&mut self, clock: &Clock, report: Report, voters: &[String], stored: u64) -> bool {
        let restarts = self.link.is_clogged()
            || self.unstored.len() > MAX_UNSTORED
            || (!self.is_partner && self.link.is_stuck(clock));
        if restarts {
            self.link.restart();
            self.unstored.clear();
            self.told = None;
        }
        let released = self.unstored.partition_point(|&(version, _)| version <= stored);
        // The report goes first, so whoever counts a vote also remembers that it was cast.
        self.tell(report, voters, released > 0 || self.link.has_unsent());
        self.unstored.drain(..released).for_each(|(_, note)| self.link.queue(&note));
        restarts
    }
}
