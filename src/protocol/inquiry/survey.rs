//! Measures reach on a live cluster: probes take the ordinary path, and members say how each came.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use rand::{Rng, RngExt};
use serde::{Deserialize, Serialize};

use crate::{
    protocol::{
        env::Env,
        log::{Log, Stored},
        origin::{Draft, Origin},
        output::{Event, Refusal, Sighting, Survey, Ticket},
        peers::Peers,
        roll_call::{Pace, RollCall},
        status::Member,
        time::{Clock, Time},
    },
    wire::{self, Control, Question, SenderId},
};

const MAX_PROBES: usize = 10_000;
/// Surveys that a node runs at once, and that it remembers sightings for.
const MAX_SURVEYS: usize = 4;
const SURVEYS_REMEMBERED: usize = 8;
/// The last probe gets this long, and a few times the push's, before members are asked.
const SETTLE_TIME: Duration = Duration::from_millis(200);

/// What one node saw of a survey's probes.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Report {
    sightings: Vec<Option<Sighting>>,
    /// How many copies the push has brought, unless some probes have left retention.
    pushed_copies: Option<u64>,
}

impl Report {
    fn sent_copies(&self) -> u64 {
        self.sightings.iter().flatten().map(|sighting| u64::from(sighting.fanout)).sum()
    }
}

/// A probe that this node has seen, and where its record is in the log.
#[derive(Clone, Copy)]
struct Seen {
    sighting: Sighting,
    sender: SenderId,
    index: u64,
}

/// The probes that this node has seen, its own included, newest survey first.
#[derive(Default)]
pub struct Sightings(VecDeque<(u64, Vec<Option<Seen>>)>);

impl Sightings {
    /// Notes a record that has come for the first time, or for the first time by push.
    pub fn note(&mut self, clock: &Clock, stored: &Stored, fanout: u8) {
        let Some(Control::Probe { survey, number }) = stored.record.control() else { return };
        let (number, header) = (usize::from(number), stored.record.header);
        if number >= MAX_PROBES {
            return;
        }
        let at = self.0.iter().position(|(known, _)| *known == survey).unwrap_or_else(|| {
            self.0.truncate(SURVEYS_REMEMBERED - 1);
            self.0.push_front((survey, Vec::new()));
            0
        });
        let probes = &mut self.0[at].1;
        probes.resize(probes.len().max(number + 1), None);
        let latency_micros = clock.wall_micros.wrapping_sub(header.published_micros) as i64;
        let Seen { sighting, .. } = probes[number].get_or_insert(Seen {
            sighting: Sighting { pushed: false, hops: stored.hops, fanout, latency_micros },
            sender: header.sender,
            index: stored.record.index(),
        });
        (sighting.pushed, sighting.fanout) = (stored.forwarded, fanout);
    }

    pub fn report(&self, survey: u64, log: &Log) -> Report {
        let probes = self.0.iter().find(|(known, _)| *known == survey).map_or(&[][..], |(_, probes)| probes);
        let pushed_copies = |seen: &Seen| {
            let stored = log.get(seen.sender)?.get(seen.index)?;
            Some(u64::from(stored.copies.saturating_sub(stored.repaired.into())))
        };
        Report {
            sightings: probes.iter().map(|seen| seen.map(|seen| seen.sighting)).collect(),
            pushed_copies: probes.iter().flatten().map(pushed_copies).sum(),
        }
    }
}

/// The share of the pushed copies that never arrived. It takes the counts of all who could have received one.
fn loss<'a>(reports: impl Iterator<Item = Option<&'a Report>>) -> Option<f64> {
    let (mut sent, mut arrived) = (0, 0u64);
    for report in reports {
        sent += report?.sent_copies();
        arrived = arrived.saturating_add(report?.pushed_copies?);
    }
    (sent > 0).then(|| sent.saturating_sub(arrived) as f64 / sent as f64)
}

pub struct SurveyPlan {
    pub probes: usize,
    /// The time between two probes.
    pub interval: Duration,
    /// How long to wait for the members' answers.
    pub patience: Duration,
}

struct Ongoing {
    ticket: Ticket,
    id: u64,
    probes: usize,
    sent: usize,
    interval: Duration,
    patience: Duration,
    /// When the next probe goes; after the last, when the survey ends.
    due: Time,
    members: BTreeMap<SenderId, (Member, Option<Report>)>,
    /// Begins after the last probe.
    call: Option<RollCall>,
    /// The members that lacked probes, and when repair should have brought those.
    incomplete: BTreeMap<SenderId, Time>,
}

pub struct Surveys {
    ongoing: Vec<Ongoing>,
    has_repair: bool,
}

impl Surveys {
    pub fn new(has_repair: bool) -> Self {
        Self { ongoing: Vec::new(), has_repair }
    }

    pub fn begin(
        &mut self,
        now: Time,
        rng: &mut impl Rng,
        peers: &Peers,
        ticket: Ticket,
        SurveyPlan { probes, interval, patience }: SurveyPlan,
    ) -> Result<(), Refusal> {
        if !(1..=MAX_PROBES).contains(&probes) {
            return Err(Refusal::Impossible(format!(
                "a reach measurement takes 1 to {MAX_PROBES} probes, not {probes}"
            )));
        }
        if self.ongoing.len() == MAX_SURVEYS {
            return Err(Refusal::Impossible(format!(
                "this node is running {MAX_SURVEYS} reach measurements; wait for one to end"
            )));
        }
        let members =
            peers.others().filter_map(|id| Some((id, (peers.roster.get(id)?.member(), None)))).collect();
        let id = rng.random();

        self.ongoing.push(Ongoing {
            ticket,
            id,
            probes,
            sent: 0,
            interval,
            patience,
            due: now,
            members,
            call: None,
            incomplete: BTreeMap::new(),
        });
        Ok(())
    }

    pub fn cancel(&mut self, ticket: Ticket) {
        self.ongoing.retain(|survey| survey.ticket != ticket);
    }

    pub fn deadline(&self) -> Time {
        self.ongoing
            .iter()
            .map(|survey| survey.call.as_ref().map_or(Time::NEVER, RollCall::deadline).min(survey.due))
            .min()
            .unwrap_or(Time::NEVER)
    }

    pub fn handle_report(&mut self, now: Time, from: SenderId, nonce: u32, report: &[u8]) {
        for survey in &mut self.ongoing {
            let call = survey.call.as_mut().filter(|call| call.nonce == nonce);
            let Some((call, (_, answer))) = call.zip(survey.members.get_mut(&from)) else { continue };
            let report = answer.insert(wire::decode_extensible(report).unwrap_or_default());
            report.sightings.resize(survey.probes, None);
            let is_incomplete = self.has_repair && report.sightings.contains(&None);
            survey.incomplete.extend(is_incomplete.then_some((from, now + SETTLE_TIME)));
            call.note_reply(now, from, !is_incomplete);
        }
    }

    pub fn advance(
        &mut self,
        env: &mut Env,
        peers: &Peers,
        origin: &mut Origin,
        sightings: &Sightings,
        log: &Log,
    ) {
        for survey in &mut self.ongoing {
            survey.send_probes(env, peers, origin);
            survey.ask_members(env, peers);
        }
        let now = env.clock.now;
        for survey in self.ongoing.extract_if(.., |survey| survey.sent == survey.probes && now >= survey.due)
        {
            let own = sightings.report(survey.id, log);
            let loss = loss(survey.members.values().map(|(_, report)| report.as_ref()).chain([Some(&own)]));
            let origin_fanout = own.sightings.iter().flatten().map(|own| own.fanout).collect();
            let members = survey.members.into_values();
            let members =
                members.map(|(member, report)| (member, report.map(|report| report.sightings))).collect();
            env.monitor.emit(Event::Surveyed(
                survey.ticket,
                Survey { probes: survey.probes, members, origin_fanout, loss },
            ));
        }
    }
}

impl Ongoing {
    fn ask_members(&mut self, env: &mut Env, peers: &Peers) {
        let now = env.clock.now;
        let Some(call) = self.call.as_mut().filter(|call| now >= call.deadline()) else { return };
        self.incomplete.retain(|_, settled| now < *settled);
        let members = self.members.keys().copied().filter(|member| !self.incomplete.contains_key(member));
        if call.ask(env, peers, members, Question::Survey(self.id)).is_none() && self.incomplete.is_empty() {
            self.due = now;
        }
    }

    fn send_probes(&mut self, env: &mut Env, peers: &Peers, origin: &mut Origin) {
        while self.sent < self.probes && self.due <= env.clock.now {
            let probe = Control::Probe { survey: self.id, number: self.sent as u16 };
            // On rings of its own, each probe is an independent sample.
            origin.enqueue(Draft::control(&env.clock, &probe).with_shuffle(env.rng.random()));
            self.sent += 1;
            self.due = self.due + self.interval;
            if self.sent == self.probes {
                let settled = env.clock.now + SETTLE_TIME + peers.push_time() * 4;
                self.call = Some(RollCall::new(env, Pace::PATIENT).not_before(settled));
                self.due = settled + self.patience;
            }
        }
    }
}
