//! Puts the queries of a fetch, and decides from the replies where each need goes next.

use std::{collections::BTreeMap, time::Duration};

use tracing::debug;

use super::{Asked, Fetch, Goal, Piece};
use crate::{
    protocol::{
        history::{
            need::Search,
            query::{Found, LACKING},
            server::MAX_REPLY_BYTES,
            sources::{ENOUGH_PEERS, Source, Sources, likely_peers},
        },
        log::cost,
        time::Time,
    },
    wire::{Finding, MAX_WANTS, Query, Rank, Rest, SenderId, Want},
};

/// The pause before the sources are asked again grows with the wait, between these.
const MIN_PAUSE: Duration = Duration::from_millis(20);
const MAX_PAUSE: Duration = Duration::from_secs(1);

impl Fetch {
    /// Returns whether a reply has come.
    pub(super) fn work(&mut self, sources: &mut Sources<'_>, bytes: usize) -> bool {
        if self.asked.is_none() {
            if sources.env.clock.now >= self.next_pass {
                if self.active.is_empty() {
                    self.sources.retain(|source| sources.peers.roster.is_live(source.node));
                }
                self.active.append(&mut self.parked);
                self.next_pass = Time::NEVER;
            }
            let Some(&(first, _)) = self.active.first() else { return false };
            let is_held_up =
                first <= self.horizon() && self.pieces.front().is_none_or(|&(rank, _)| rank > first);
            if bytes == 0 || !(self.piece_bytes < bytes || is_held_up) {
                return false;
            }
            self.ask(sources, bytes);
        }
        // Replies that it has no use for yet wait where they are, and so bring on no sequels.
        if self.piece_bytes >= MAX_REPLY_BYTES
            && self.pieces.front().is_some_and(|&(rank, _)| rank <= self.horizon())
        {
            return false;
        }
        let Some(reply) = self.asked.as_ref().and_then(|asked| sources.take(asked.number, &asked.wants))
        else {
            return false;
        };
        let asked = self.asked.take().expect("it has just had a reply");
        let (unit, is_held) = (self.goal.unit(), |finding: &Finding| matches!(finding.rest, Rest::Held(_)));
        // A need that goes on to another source must not hear from this one again.
        let reply = reply.map(|mut found| {
            let mut findings = asked.wants.iter().zip(&found.findings);
            if found.has_sequel
                && !findings.all(|(want, it)| is_held(it) || unit.covers(it.reached, want.through))
            {
                sources.cancel(asked.number);
                found.has_sequel = false;
            }
            found
        });
        self.asked = reply.as_ref().filter(|found| found.has_sequel).map(|found| {
            let mut wants = asked.wants.clone();
            Found::move_on(&found.findings, &mut wants);
            if asked.bytes > bytes || self.piece_bytes > bytes / 2 {
                return Asked { wants, bytes: asked.bytes.saturating_sub(MAX_REPLY_BYTES), ..asked };
            }
            sources.allow_sequel(self.sources[asked.source].node, asked.number);
            Asked { wants, ..asked }
        });
        self.note_reply(sources, &asked, reply);
        true
    }

    /// Asks the source of the need that holds up the others, for all that are at that source.
    fn ask(&mut self, sources: &mut Sources<'_>, bytes: usize) {
        let &(_, first) = self.active.first().expect("a need is to be asked for");
        let need = self.needs.get_mut(&first).expect("an active need stays");
        let source = need.search.source;
        if let Some(offer) = need.search.offer.take_if(|offer| offer.source == source) {
            let number = sources.repeat(offer.found);
            return self.asked = Some(Asked { number, source, wants: vec![need.want(first)], bytes });
        }
        let is_at_source = |search: &Search| search.source == source && !search.has_offer();
        let mut group = self.active.iter().filter(|(_, sender)| is_at_source(&self.needs[sender].search));
        let wants = Vec::from_iter(
            group.by_ref().take(MAX_WANTS).map(|&(_, sender)| self.needs[&sender].want(sender)),
        );
        let until = group.next().filter(|_| !self.goal.is_seek()).map_or(Rank::LAST, |&(rank, _)| rank);
        let Source { node, tier } = self.sources[source];
        let aim = self.goal.aim(&sources.env.clock, node == sources.peers.me, tier);

        // What follows a skip is not taken if another source turns out to have what was skipped.
        let replies = if wants.iter().any(|want| want.may_skip) { 1 } else { bytes / MAX_REPLY_BYTES };
        let (each, sequels) = (bytes.min(MAX_REPLY_BYTES) as u32, replies.saturating_sub(1) as u8);
        let number =
            sources.ask(node, Query { tier, aim, wants: wants.clone(), until, bytes: each, sequels });
        self.asked = Some(Asked { number, source, wants, bytes });
    }

    fn note_reply(&mut self, sources: &mut Sources<'_>, asked: &Asked, reply: Option<Found>) {
        let (unit, Source { node, tier }) = (self.goal.unit(), self.sources[asked.source]);
        // There is always a silent run of a node that keeps crashing, and it has had little time to copy anything.
        let is_worth_waiting = sources.peers.roster.get(node).is_some_and(|peer| {
            peer.state.is_live() && (peer.started < self.began || peer.traits().has_disk)
        });
        let silence = if is_worth_waiting { Rest::Coming } else { LACKING };
        let Found { findings, records, .. } = reply.unwrap_or_else(|| Found::nothing(&asked.wants, silence));
        debug!(%node, ?tier, wants = asked.wants.len(), sender = %asked.wants[0].sender, reached = findings[0].reached.messages, rest = ?findings[0].rest, "history: a reply");
        let sorted = self.pieces.len();

        let mut taken = BTreeMap::new();
        for (want, finding) in asked.wants.iter().zip(&findings) {
            // An earlier reply to the same query may have met it.
            let Some(need) =
                self.needs.get_mut(&want.sender).filter(|_| !unit.covers(want.from, want.through))
            else {
                continue;
            };
            self.active.remove(&(need.next, want.sender));
            let skipped = finding
                .skipped
                .filter(|&end| want.may_skip && !unit.covers(need.from, end))
                .map(|end| end.min(need.through));
            let is_taken = skipped.is_none_or(|end| !need.search.has_better(end));
            if let Some(end) = skipped.filter(|_| is_taken) {
                need.from = unit.skip(end);
                self.pieces.push_back((need.last, Piece::Lost(want.sender, end)));
            }
            if let Some(end) = skipped.filter(|_| !is_taken) {
                need.search.keep(end, *finding);
            }
            taken.insert(want.sender, is_taken);
        }
        for found in records {
            let sender = found.record.header.sender;
            let Some((need, &is_taken)) = self.needs.get_mut(&sender).zip(taken.get(&sender)) else {
                continue;
            };
            if is_taken && !unit.covers(need.from, found.record.end()) {
                (need.from, need.last) = (unit.pass(need.from, &found.record), found.rank().max(need.last));
                self.pieces.push_back((need.last, Piece::Record(found, tier)));
            } else if !is_taken && need.search.has_offer() {
                need.search.offer.iter_mut().for_each(|offer| offer.found.records.push(found.clone()));
            }
        }
        let mut denied = Vec::new();
        for (want, finding) in asked.wants.iter().zip(findings) {
            let Some(finding) = taken.get(&want.sender).map(|is_taken| is_taken.then_some(finding)) else {
                continue;
            };
            denied.extend(self.note_finding(sources.env.clock.now, want, finding).then_some(want.sender));
        }
        self.ask_on(sources, denied);
        if self.offer_bytes > 0 || taken.values().any(|is_taken| !is_taken) {
            let offers = self.needs.values().filter_map(|need| need.search.offer.as_ref());
            self.offer_bytes =
                offers.flat_map(|offer| &offer.found.records).map(|found| cost(&found.record)).sum();
        }

        self.piece_bytes += self.pieces.range(sorted..).map(|(_, piece)| piece.bytes()).sum::<usize>();
        if !self.pieces.range(sorted.saturating_sub(1)..).is_sorted_by_key(|(rank, _)| rank) {
            self.pieces.make_contiguous().sort_by_key(|&(rank, _)| rank);
        }
    }

    /// Returns whether the need has come to the end of the list of sources.
    fn note_finding(&mut self, now: Time, want: &Want, finding: Option<Finding>) -> bool {
        let (unit, sender) = (self.goal.unit(), want.sender);
        let need = self.needs.get_mut(&sender).expect("a need stays while it is asked for");
        if let Some(Finding { reached, .. }) =
            finding.filter(|finding| !unit.covers(need.from, finding.reached))
        {
            need.from = reached;
            self.pieces.push_back((need.last, Piece::Passed(sender, reached)));
        }
        let has_moved = need.from != want.from;
        if has_moved {
            (self.last_progress, need.waiting_since) = (now, Time::NEVER);
        }
        need.next = need.next.max(need.last);
        let search = &mut need.search;
        match finding.map(|finding| finding.rest) {
            _ if unit.covers(need.from, need.through) => {}
            Some(Rest::Held(_)) if self.goal.is_seek() => need.through = need.from,
            _ if unit.covers(need.from, want.through) => *search = Search::default(),
            Some(Rest::Held(next)) => {
                (need.next, search.is_skipping) = (need.next.max(next), false);
                search.resumes.retain(|&(mark, _)| !unit.covers(need.from, mark));
            }
            Some(Rest::Again) => self.last_progress = now,
            None => search.skip(),
            // What the others have said was about another record, or is out of date.
            _ if has_moved || search.is_skipping => *search = Search::default(),
            Some(rest) => {
                match rest {
                    Rest::Lacking { resumes, has_expired } => {
                        search.note_lack(resumes.filter(|&mark| !unit.covers(need.from, mark)), has_expired)
                    }
                    Rest::Unreadable => search.has_unreadable_disk = true,
                    _ => search.is_open = true,
                }
                search.source += 1;
            }
        }
        if need.is_done(unit) {
            self.needs.remove(&sender);
            return false;
        }
        let is_denied = need.search.source >= self.sources.len();
        self.active.extend((!is_denied).then_some((need.next, sender)));
        is_denied
    }

    /// Decides what becomes of the needs that no source in the list has met.
    fn ask_on(&mut self, sources: &Sources<'_>, denied: Vec<SenderId>) {
        if denied.is_empty() {
            return;
        }
        let (now, asked) = (sources.env.clock.now, self.sources.len());
        let most_disks = if self.goal.is_copy() { ENOUGH_PEERS } else { usize::MAX };
        let peers = self.first_peer.into_iter().chain(likely_peers(sources.env, sources.peers, most_disks));
        for source in sources.list(peers) {
            self.sources.extend((!self.sources.contains(&source)).then_some(source));
        }
        let absentees = sources.absentees();
        let (unit, waits) = (self.goal.unit(), matches!(self.goal, Goal::Read { .. } | Goal::Oldest));
        for sender in denied {
            let need = self.needs.get_mut(&sender).expect("a need that was denied stays");
            let Search { has_expired, is_open, has_unreadable_disk, .. } = need.search;
            let resumes =
                need.search.resumes.last().map(|&(mark, _)| mark).filter(|&mark| mark < need.through);
            let has_patience = sources.env.clock.watched(need.waiting_since) < sources.queries.search_time;
            let may_be_away =
                waits && absentees.may_have(sources.peers, sender, |head| unit.covers(need.from, head));
            let awaits_disk = may_be_away && !absentees.disks.is_empty();
            // Where a live member has let a record go, so have those that are cut off.
            let is_in_doubt = (may_be_away && absentees.is_anyone_cut_off && !has_expired)
                || (has_patience && (has_unreadable_disk || (waits && !sources.peers.is_certain)))
                || (is_open && !matches!(self.goal, Goal::Since(_)));
            if self.sources.len() > asked {
                self.active.insert((need.next, sender));
            } else if awaits_disk || is_in_doubt {
                (need.search, need.waiting_since) = (Search::default(), need.waiting_since.min(now));
                self.parked.insert((need.next, sender));
                self.has_parked = true;
                self.awaited = if awaits_disk { absentees.disks.clone() } else { Vec::new() };
                let pause = (now.since(need.waiting_since) / 4).clamp(MIN_PAUSE, MAX_PAUSE);
                self.next_pass = self.next_pass.min(now + pause);
            } else if resumes.is_some() && !self.goal.is_seek() {
                need.search.skip();
                self.active.insert((need.next, sender));
            } else {
                let end = resumes.unwrap_or(need.through);
                let piece = match self.goal {
                    Goal::Since(_) => Piece::Passed(sender, need.from),
                    Goal::Oldest | Goal::CopyStart(..) => Piece::Passed(sender, end),
                    Goal::Read { .. } | Goal::Copy { .. } => Piece::Lost(sender, end),
                };
                self.pieces.push_back((need.last, piece));
                self.needs.remove(&sender);
            }
        }
    }
}
