//! Measures reach on a live cluster: probes take the ordinary path, and members say how each came.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use rand::{Rng, RngExt};

use super::collect::Collection;
use crate::{
    protocol::{
        env::Env,
        log::Stored,
        origin::{Draft, Origin},
        outbox::Outbox,
        output::{Event, Refusal, Sighting, Survey, Ticket},
        peers::Peers,
        status::Member,
        time::{Clock, Time},
    },
    wire::{self, Control, Page, SenderId, Topic},
};

const MAX_PROBES: usize = 10_000;
/// Surveys that a node runs at once, and that it remembers sightings for.
const MAX_SURVEYS: usize = 4;
const SURVEYS_REMEMBERED: usize = 8;
/// The last probe gets this long, and a few times the push's, before members are asked.
const SETTLE_TIME: Duration = Duration::from_millis(200);

type Report = Vec<Option<Sighting>>;

/// The probes that this node has seen, its own included, newest survey first.
#[derive(Default)]
pub struct Sightings(VecDeque<(u64, Report)>);

impl Sightings {
    /// Notes a record that has come for the first time, or for the first time by push.
    pub fn note(&mut self, clock: &Clock, stored: &Stored, fanout: u8) {
        let Some(Control::Probe { survey, number }) = stored.record.control() else { return };
        let number = usize::from(number);
        if number >= MAX_PROBES {
            return;
        }
        let at = self.0.iter().position(|(known, _)| *known == survey).unwrap_or_else(|| {
            self.0.truncate(SURVEYS_REMEMBERED - 1);
            self.0.push_front((survey, Vec::new()));
            0
        });
        let report = &mut self.0[at].1;
        report.resize(report.len().max(number + 1), None);
        let latency_micros = clock.wall_micros.wrapping_sub(stored.record.header.published_micros) as i64;
        let sighting = report[number].get_or_insert(Sighting {
            pushed: false,
            hops: stored.hops,
            fanout,
            latency_micros,
        });
        (sighting.pushed, sighting.fanout) = (stored.forwarded, fanout);
    }

    pub fn report(&self, survey: u64) -> &[Option<Sighting>] {
        self.0.iter().find(|(known, _)| *known == survey).map_or(&[], |(_, report)| report)
    }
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
    collection: Collection,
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
        let collection = Collection::new(Topic::Survey(id));
        self.ongoing.push(Ongoing {
            ticket,
            id,
            probes,
            sent: 0,
            interval,
            patience,
            due: now,
            members,
            collection,
        });
        Ok(())
    }

    pub fn cancel(&mut self, ticket: Ticket) {
        self.ongoing.retain(|survey| survey.ticket != ticket);
    }

    pub fn deadline(&self) -> Time {
        self.ongoing
            .iter()
            .map(|survey| survey.due.min(survey.collection.deadline()))
            .min()
            .unwrap_or(Time::NEVER)
    }

    pub fn handle_page(
        &mut self,
        now: Time,
        outbox: &mut Outbox,
        peers: &Peers,
        from: SenderId,
        page: &Page,
    ) {
        let Some(survey) = self.ongoing.iter_mut().find(|survey| survey.collection.topic == page.topic)
        else {
            return;
        };
        let Some(bytes) = survey.collection.handle_page(now, outbox, peers, from, page) else { return };
        let mut report: Report = wire::decode(&bytes).unwrap_or_default();
        report.resize(survey.probes, None);
        if self.has_repair && report.contains(&None) {
            survey.collection.add(from, now + SETTLE_TIME);
        }
        survey.members.entry(from).and_modify(|(_, answer)| *answer = Some(report));
    }

    pub fn advance(&mut self, env: &mut Env, peers: &Peers, origin: &mut Origin, sightings: &Sightings) {
        for survey in &mut self.ongoing {
            survey.send_probes(&env.clock, &mut env.rng, peers, origin);
            survey.collection.advance(env.clock.now, &mut env.outbox, peers);
        }
        let now = env.clock.now;
        for survey in self.ongoing.extract_if(.., |survey| {
            survey.sent == survey.probes && (survey.collection.is_done() || now >= survey.due)
        }) {
            let origin_fanout = sightings.report(survey.id).iter().flatten().map(|own| own.fanout).collect();
            let members = survey.members.into_values().collect();
            env.monitor.emit(Event::Surveyed(
                survey.ticket,
                Survey { probes: survey.probes, members, origin_fanout },
            ));
        }
    }
}

impl Ongoing {
    fn send_probes(&mut self, clock: &Clock, rng: &mut impl Rng, peers: &Peers, origin: &mut Origin) {
        while self.sent < self.probes && self.due <= clock.now {
            let probe = Control::Probe { survey: self.id, number: self.sent as u16 };
            // On rings of its own, each probe is an independent sample.
            origin.enqueue(Draft::control(clock, &probe).with_shuffle(rng.random()));
            self.sent += 1;
            self.due = self.due + self.interval;
            if self.sent == self.probes {
                let settled = clock.now + SETTLE_TIME + peers.push_time() * 4;
                self.members.keys().for_each(|&member| self.collection.add(member, settled));
                self.due = settled + self.patience;
            }
        }
    }
}
