//! Measures reach on a live cluster: probes take the ordinary path, and members say how each came.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use rand::RngExt;

use super::collect::Collection;
use crate::{
    protocol::{
        context::Context,
        log::Stored,
        origin::{Draft, Origin},
        output::{Event, Refusal, Sighting, Survey, Ticket},
        status::Member,
        time::Time,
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
    pub fn note(&mut self, cx: &Context, stored: &Stored, fanout: u8) {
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
        let latency_micros = cx.wall_micros.wrapping_sub(stored.record.header.published_micros) as i64;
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

#[derive(Default)]
pub struct Surveys(Vec<Ongoing>);

impl Surveys {
    pub fn begin(
        &mut self,
        cx: &mut Context,
        ticket: Ticket,
        probes: usize,
        interval: Duration,
        patience: Duration,
    ) -> Result<(), Refusal> {
        if !(1..=MAX_PROBES).contains(&probes) {
            return Err(Refusal::Impossible(format!(
                "a reach measurement takes 1 to {MAX_PROBES} probes, not {probes}"
            )));
        }
        if self.0.len() == MAX_SURVEYS {
            return Err(Refusal::Impossible(format!(
                "this node is running {MAX_SURVEYS} reach measurements; wait for one to end"
            )));
        }
        let members = cx.peers().filter_map(|id| Some((id, (cx.roster.get(id)?.member(), None)))).collect();
        let id = cx.rng.random();
        let collection = Collection::new(Topic::Survey(id));
        self.0.push(Ongoing {
            ticket,
            id,
            probes,
            sent: 0,
            interval,
            patience,
            due: cx.now,
            members,
            collection,
        });
        Ok(())
    }

    pub fn cancel(&mut self, ticket: Ticket) {
        self.0.retain(|survey| survey.ticket != ticket);
    }

    pub fn deadline(&self) -> Time {
        self.0.iter().map(|survey| survey.due.min(survey.collection.deadline())).min().unwrap_or(Time::NEVER)
    }

    pub fn handle_page(&mut self, cx: &mut Context, from: SenderId, page: &Page) {
        let Some(survey) = self.0.iter_mut().find(|survey| survey.collection.topic == page.topic) else {
            return;
        };
        let Some(bytes) = survey.collection.handle_page(cx, from, page) else { return };
        let mut report: Report = wire::decode(&bytes).unwrap_or_default();
        report.resize(survey.probes, None);
        if cx.settings.repair && report.contains(&None) {
            survey.collection.add(from, cx.now + SETTLE_TIME);
        }
        survey.members.entry(from).and_modify(|(_, answer)| *answer = Some(report));
    }

    pub fn advance(&mut self, cx: &mut Context, origin: &mut Origin, sightings: &Sightings) {
        for survey in &mut self.0 {
            survey.send_probes(cx, origin);
            survey.collection.advance(cx);
        }
        let now = cx.now;
        for survey in self.0.extract_if(.., |survey| {
            survey.sent == survey.probes && (survey.collection.is_done() || now >= survey.due)
        }) {
            let origin_fanout = sightings.report(survey.id).iter().flatten().map(|own| own.fanout).collect();
            let members = survey.members.into_values().collect();
            cx.emit(Event::Surveyed(survey.ticket, Survey { probes: survey.probes, members, origin_fanout }));
        }
    }
}

impl Ongoing {
    fn send_probes(&mut self, cx: &mut Context, origin: &mut Origin) {
        while self.sent < self.probes && self.due <= cx.now {
            let probe = Control::Probe { survey: self.id, number: self.sent as u16 };
            // On rings of its own, each probe is an independent sample.
            origin.enqueue(Draft::control(cx, &probe).with_shuffle(cx.rng.random()));
            self.sent += 1;
            self.due = self.due + self.interval;
            if self.sent == self.probes {
                let settled = cx.now + SETTLE_TIME + cx.push_time() * 4;
                self.members.keys().for_each(|&member| self.collection.add(member, settled));
                self.due = settled + self.patience;
            }
        }
    }
}
