//! Puts one question to many members, again and again, until each has given the reply that the asker waits for.
//!
//! The asker names the members at each turn and judges their replies. The call sets the pace, so that no number of members
//! can swamp the asker, and it knows who is missing.

use std::time::Duration;

use rand::RngExt;
use rustc_hash::FxHashMap;

use super::{env::Env, link::Channel, peers::Peers, time::Time};
use crate::wire::{Frame, Question, SenderId, Service};

/// The pause before a member is asked again grows with the call's age, up to this.
const MAX_PAUSE: Duration = Duration::from_millis(200);
/// A member that has once answered late, as after a freeze, is not waited for any longer than this.
const MAX_TIMEOUT: Duration = Duration::from_millis(500);

#[derive(Clone, Copy)]
pub struct Pace {
    /// How many members are asked at once: at first, and at most. It grows as they give their replies.
    pub first_wave: usize,
    pub max_wave: usize,
    /// The least time before a member is asked again, and how often it is asked at most.
    pub min_pause: Duration,
    pub tries: u32,
}

impl Pace {
    /// For a caller that waits. A wave is about what a small socket buffer holds of short replies.
    pub const QUICK: Self =
        Self { first_wave: 256, max_wave: 256, min_pause: Duration::from_millis(2), tries: u32::MAX };
    /// For replies that may be long, and that a member takes a moment to make.
    pub const PATIENT: Self =
        Self { first_wave: 32, max_wave: 32, min_pause: Duration::from_millis(25), ..Self::QUICK };
}

#[derive(Clone, Copy)]
struct Asked {
    times: u32,
    /// How many of those have come since it last replied.
    unanswered: u32,
    /// When it may be asked again.
    due: Time,
    is_done: bool,
}

const NOT_YET: Asked = Asked { times: 0, unanswered: 0, due: Time::LONG_AGO, is_done: false };

pub struct RollCall {
    pub nonce: u32,
    pub began: Time,
    pace: Pace,
    wave: usize,
    members: FxHashMap<SenderId, Asked>,
    /// How many members' replies are awaited, as of the latest wave.
    awaited: usize,
    next_wave: Time,
}

impl RollCall {
    pub fn new(env: &mut Env, pace: Pace) -> Self {
        let (nonce, began) = (env.rng.random(), env.clock.now);
        Self {
            nonce,
            began,
            pace,
            wave: pace.first_wave,
            members: FxHashMap::default(),
            awaited: 0,
            next_wave: began,
        }
    }

    /// Asks nobody before `first_wave`.
    pub fn not_before(self, first_wave: Time) -> Self {
        Self { began: first_wave, next_wave: first_wave, ..self }
    }

    /// Forgets the replies so far, since there is more to ask about. The next wave is due by the time `by`.
    pub fn renew(&mut self, now: Time, by: Time) {
        self.members.clear();
        (self.began, self.next_wave) = (now, self.next_wave.min(by));
    }

    pub fn deadline(&self) -> Time {
        self.next_wave
    }

    /// Whether a member has given the reply that is waited for.
    pub fn is_done(&self, member: SenderId) -> bool {
        self.members.get(&member).is_some_and(|asked| asked.is_done)
    }

    /// Whether a member has been asked, and has never replied.
    pub fn is_silent(&self, member: SenderId) -> bool {
        self.members.get(&member).is_some_and(|asked| asked.times > 0 && asked.unanswered == asked.times)
    }

    /// Notes a reply. Unless it `is_enough`, the member is asked again.
    pub fn note_reply(&mut self, now: Time, member: SenderId, is_enough: bool) {
        let Some(asked) = self.members.get_mut(&member).filter(|asked| !asked.is_done) else { return };
        (asked.unanswered, asked.is_done) = (0, is_enough);
        self.awaited = self.awaited.saturating_sub(is_enough.into());
        if is_enough && self.awaited == 0 {
            (self.next_wave, self.wave) = (now, (self.wave * 4).min(self.pace.max_wave));
        }
    }

    /// Sends the next wave, which must be due, to the first of the `members` that are missing. Returns how many it has
    /// asked, or `None` if nobody is left to wait for.
    pub fn ask(
        &mut self,
        env: &mut Env,
        peers: &Peers,
        members: impl IntoIterator<Item = SenderId>,
        question: Question,
    ) -> Option<usize> {
        let now = env.clock.now;
        let pause = (now.since(self.began) / 8).min(MAX_PAUSE).max(self.pace.min_pause);
        // A member that has taken this node for dead never sends the rest. One that is still at it ignores the question.
        let is_replying = |id| {
            let channel = Channel::only(Service::Responses, id);
            question.is_reply_long()
                && env.links.is_receiving(channel)
                && now < env.links.last_segment(channel) + MAX_TIMEOUT
        };
        let mut due = Vec::new();
        (self.awaited, self.next_wave) = (0, Time::NEVER);
        for id in members {
            let asked = self.members.get(&id).unwrap_or(&NOT_YET);
            if asked.is_done {
                continue;
            }
            if asked.due > now || is_replying(id) {
                self.awaited += 1;
                self.next_wave = self.next_wave.min(if asked.due > now { asked.due } else { now + pause });
            } else if asked.times < self.pace.tries {
                due.push((asked.unanswered, id));
            }
        }
        // Silent members go to the back, so that they cannot keep the others waiting.
        due.sort_by_key(|&(unanswered, _)| unanswered);
        due.truncate(self.wave.saturating_sub(self.awaited));

        let frame = Frame::Ask { nonce: self.nonce, question };
        for &(_, id) in &due {
            env.outbox.send(peers.roster.path(id), &frame);
            let asked = self.members.entry(id).or_insert(NOT_YET);
            (asked.times, asked.unanswered) =
                (asked.times.saturating_add(1), asked.unanswered.saturating_add(1));
            asked.due = now + peers.timeout(id).min(MAX_TIMEOUT).max(pause);
            self.next_wave = self.next_wave.min(asked.due);
        }
        self.awaited += due.len();
        if self.awaited == 0 {
            self.next_wave = now + pause;
        }
        (self.awaited > 0).then_some(due.len())
    }
}
