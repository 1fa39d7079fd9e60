//! The rounds in which a reader that is behind catches up.

use super::{Reader, Reading, Scene, whole};
use crate::{
    protocol::{
        delivery::Assembly,
        history::{
            cursor::MAX_PASSED_OVER,
            feed::batch_of,
            fetch::{Fetch, Fetched, Goal, Piece},
            query::Unit,
            sources::Sources,
        },
        log::{Checkpoint, Log},
        output::Gap,
        time::Time,
    },
    wire::{Mark, SenderId},
};

/// One call passes over at most so many pieces that give the application nothing.
const MAX_STEPS: usize = 256;
/// A round for more streams than this waits while the readers' memory is used up.
const FEW_STREAMS: usize = 64;

/// Whether any member knows a sender other than from a disk.
fn is_remembered(sources: &Sources<'_>, scene: &Scene<'_>, sender: SenderId) -> bool {
    sources.hold_back.log.knows(sender)
        || sources.peers.roster.get(sender).is_some()
        || scene.ends.remembered.contains(&sender)
}

/// Has a round wait until all members have been asked `since` a doubt arose, and none has more of these senders on its way.
fn ask_members(
    sources: &Sources<'_>,
    scene: &mut Scene<'_>,
    since: &mut Option<Time>,
    senders: &[SenderId],
) -> Result<(), Vec<String>> {
    let now = sources.env.clock.now;
    scene
        .ends
        .has_asked_since(now, *since.get_or_insert(now), senders.iter().copied())
        .then_some(())
        .ok_or_else(Vec::new)
}

/// How much of a stream is not this node's to deliver.
fn before_start(log: &Log, sender: SenderId) -> Option<Checkpoint> {
    log.get(sender).map(|stream| stream.start_mark()).or_else(|| log.tombstones().get(sender))
}

impl Reader {
    /// The memory that it takes for that.
    pub fn bytes(&self) -> usize {
        self.fetch.as_ref().map_or(0, Fetch::bytes) + self.assembler.bytes()
    }

    pub fn is_assembling(&self) -> bool {
        self.assembler.bytes() > 0
    }

    pub fn deadline(&self, now: Time) -> Time {
        self.fetch.as_ref().map_or(Time::NEVER, |fetch| fetch.deadline(now))
    }

    /// Since when it has waited, and for whose disks.
    pub fn wait(&self) -> Option<(Time, &[String])> {
        self.fetch
            .as_ref()
            .map(Fetch::wait)
            .or(self.blocked.as_ref().map(|(since, disks)| (*since, &disks[..])))
    }

    /// Lets go of all that it can fetch again.
    pub fn shed(&mut self, sources: &mut Sources<'_>) {
        self.fetch.take().into_iter().for_each(|fetch| fetch.close(sources));
        self.sought.clear();
        self.drop_parts();
    }

    pub fn poll(&mut self, sources: &mut Sources<'_>, scene: &mut Scene<'_>) -> Option<Reading> {
        self.last_poll = sources.env.clock.now;
        // A record that nobody in reach had may have been given up as a claim. If it turns up, so does word of what came before it.
        if scene.is_linked
            && self.surprises != scene.ends.surprises
            && self.fetch.as_ref().is_some_and(|fetch| !fetch.is_seek() && fetch.has_parked)
        {
            self.blocked = self.wait().map(|(since, disks)| (since, disks.to_vec()));
            self.shed(sources);
        }
        for _ in 0..MAX_STEPS {
            let Some(fetch) = &mut self.fetch else {
                let since = self.blocked.take().map_or(self.last_poll, |(since, _)| since);
                match self.begin_round(sources, scene) {
                    Ok(reading) if self.fetch.is_none() => return reading,
                    Ok(_) => continue,
                    Err(disks) => {
                        self.blocked = Some((since, disks));
                        return None;
                    }
                }
            };
            match fetch.poll(sources, scene.bytes) {
                Fetched::Piece(piece) => {
                    if let Some(reading) = self.take(sources, piece) {
                        return Some(reading);
                    }
                }
                Fetched::Yield => break,
                // The other streams go on without those that wait.
                Fetched::Wait
                    if !scene.is_linked
                        && fetch.is_parked()
                        && !fetch.is_seek()
                        && self.planned != scene.ends.version =>
                {
                    self.plan(sources, scene)
                }
                Fetched::Wait => return None,
                Fetched::Done => {
                    self.fetch = None;
                    self.own.extend(self.sought.drain());
                }
            }
        }
        Some(Reading::Yield)
    }

    /// Makes a fetch, or goes live. The error names the disks that it must wait for, if that is what it waits for.
    fn begin_round(
        &mut self,
        sources: &mut Sources<'_>,
        scene: &mut Scene<'_>,
    ) -> Result<Option<Reading>, Vec<String>> {
        if self.is_live() {
            return Ok(None);
        } else if !scene.is_closed || !(self.is_placed || scene.has_start_marks) {
            return Err(Vec::new());
        } else if self.resolve(sources, scene)? {
            return Ok(Some(Reading::UnknownGap));
        }
        // Only a wall clock dates a sender that is on nothing but disks, so the members must first say that it is.
        let stale =
            scene.ends.marks().iter().filter(|&(&sender, end)| self.is_stale(sources, scene, sender, end));
        let stale = Vec::from_iter(stale.map(|(&sender, end)| (sender, end.mark)));
        if self.seek.is_none() && !stale.is_empty() {
            ask_members(sources, scene, &mut self.doubt_since, &[])?;
        }
        let missed_turns = self.await_missed_turns(sources, scene);
        self.doubt_since.take_if(|_| missed_turns.is_ok());
        self.review_passed_over(sources, scene);
        for (sender, end) in stale {
            self.pass_over(scene, sender, end);
        }
        let was_placed = self.is_placed;
        self.place_new_senders(sources, scene);
        if self.fetch.is_some() {
            return Ok(None);
        }
        self.is_placed = true;
        // The application can get its first cursor before its first message.
        if !was_placed && self.seek.is_some() {
            return Ok(Some(Reading::Yield));
        }

        self.plan(sources, scene);
        self.fetch.take_if(|fetch| fetch.is_empty());
        if !scene.has_room && self.fetch.take_if(|fetch| fetch.streams() > FEW_STREAMS).is_some() {
            return Err(Vec::new());
        } else if self.fetch.is_some() {
            return Ok(None);
        }
        missed_turns?;
        self.go_live(scene.ends);
        Ok(None)
    }

    /// After a restart of the whole cluster, the voters may know of records that only an absent disk has, or a member that
    /// has yet to deliver them. They come before all that is new.
    fn await_missed_turns(
        &mut self,
        sources: &Sources<'_>,
        scene: &mut Scene<'_>,
    ) -> Result<(), Vec<String>> {
        if !self.may_lack_turns {
            return Ok(());
        }
        let is_missed = |(sender, mark): (_, Mark)| (mark.messages > self.had(sender)).then_some(sender);
        let missed = Vec::from_iter(scene.ends.unknown(scene.deliverer.first_marks()).filter_map(is_missed));
        let (disks, is_unknown) = (sources.absentees().disks, scene.deliverer.lacks_first_marks());
        if !disks.is_empty() && (is_unknown || !missed.is_empty()) {
            self.doubt_since = None;
            return Err(disks);
        } else if !missed.is_empty() {
            ask_members(sources, scene, &mut self.doubt_since, &missed)?;
        }
        self.may_lack_turns = is_unknown;
        Ok(())
    }

    /// Makes places of the cursor. Returns whether it may have missed messages that nobody can count any more.
    fn resolve(&mut self, sources: &Sources<'_>, scene: &mut Scene<'_>) -> Result<bool, Vec<String>> {
        let Some(cursor) = &self.unresolved else { return Ok(false) };
        let (peers, log) = (sources.peers, &sources.hold_back.log);
        // Only disks know the sender, if any does, and they have less than the cursor has had.
        let is_unknown = |sender, had| {
            !log.knows(sender)
                && peers.roster.get(sender).is_none()
                && scene.ends.marks().get(&sender).is_none_or(|end| end.mark.messages < had)
        };
        let unknown = cursor.unknown_senders(is_unknown);
        if cursor.has_unreported(&unknown) {
            let absentees = sources.absentees();
            if !peers.is_certain || !absentees.disks.is_empty() || absentees.is_anyone_cut_off {
                self.doubt_since = None;
                return Err(absentees.disks);
            }
            ask_members(sources, scene, &mut self.doubt_since, &unknown)?;
        }
        let resolved = cursor.resolve(scene.ends.marks(), log, unknown);
        self.is_of_this_life = resolved.had.keys().any(|&sender| log.knows(sender) || sender == peers.me);
        self.may_lack_turns = !resolved.had.iter().any(|(&sender, &had)| had > 0 && log.knows(sender));
        self.own = resolved
            .had
            .into_iter()
            .map(|(sender, messages)| (sender, Mark { index: 0, messages }))
            .collect();
        (self.unresolved, self.turn, self.forgotten) = (None, resolved.turn, resolved.forgotten);
        self.is_turn_old =
            !self.own.iter().any(|(&sender, place)| place.messages > 0 && peers.roster.is_live(sender));
        self.passed_over = resolved.passed_over;
        let known = self
            .passed_over
            .iter()
            .map(|&(sender, _)| sender)
            .filter(|sender| scene.ends.marks().contains_key(sender));
        scene.ends.passed_over.extend(Vec::from_iter(known));
        Ok(resolved.has_unknown_gap)
    }

    fn is_older(&self, end: &Checkpoint) -> bool {
        self.born.is_some_and(|(born, _)| end.date < born)
    }

    /// Whether a sender is new to it, is known only from disks, and ended before the reader began.
    fn is_stale(&self, sources: &Sources<'_>, scene: &Scene<'_>, sender: SenderId, end: &Checkpoint) -> bool {
        self.is_of_this_life
            && self.is_older(end)
            && self.place(sender).is_none()
            && scene.watermarks.get(sender).is_some()
            && !is_remembered(sources, scene, sender)
    }

    /// Goes back for the senders that have turned out not to be stale.
    fn review_passed_over(&mut self, sources: &Sources<'_>, scene: &Scene<'_>) {
        let (marks, log) = (scene.ends.marks(), &sources.hold_back.log);
        for (sender, passed) in std::mem::take(&mut self.passed_over) {
            if !is_remembered(sources, scene, sender)
                && marks.get(&sender).is_none_or(|end| self.is_older(end))
            {
                self.passed_over.push_back((sender, passed));
            } else if self.had(sender) == passed {
                let old = before_start(log, sender).filter(|old| self.is_older(old));
                self.own.insert(sender, Unit::Messages.skip(old.map_or(Mark::default(), |old| old.mark)));
            }
        }
    }

    fn pass_over(&mut self, scene: &mut Scene<'_>, sender: SenderId, end: Mark) {
        self.passed_over.truncate(MAX_PASSED_OVER - 1);
        self.passed_over.push_front((sender, end.messages));
        scene.ends.passed_over.insert(sender);
        if sender != SenderId::CUTS {
            self.own.insert(sender, Unit::Messages.skip(end));
        }
    }

    /// Passes over what is older than the reader. Where that takes asking, it makes a fetch.
    fn place_new_senders(&mut self, sources: &Sources<'_>, scene: &Scene<'_>) {
        let log = &sources.hold_back.log;
        for (&sender, end) in scene.ends.marks().iter().filter(|&(&sender, _)| sender != SenderId::CUTS) {
            let place = self.place(sender);
            let old = match place {
                None if self.seek.is_some() => Some(*end),
                _ if !self.is_of_this_run => None,
                _ => before_start(log, sender),
            };
            let is_new = |old: &Checkpoint| place.is_none_or(|place| !Unit::Messages.covers(place, old.mark));
            if let Some(old) = old.filter(|old| self.is_older(old) && is_new(old)) {
                self.own.insert(sender, Unit::Messages.skip(old.mark));
            } else if let Some(goal) = self.seek.as_ref().filter(|_| {
                place.is_none() && end.mark.messages > 0 && self.fetch.as_ref().is_none_or(Fetch::is_seek)
            }) {
                self.sought.insert(sender, Mark::default());
                self.fetch.get_or_insert_with(|| Fetch::new(goal.clone(), sources)).add(
                    sender,
                    Mark::default(),
                    end.mark,
                );
            }
        }
    }

    fn plan(&mut self, sources: &Sources<'_>, scene: &Scene<'_>) {
        if self.fetch.is_some() {
            self.place_new_senders(sources, scene);
        }
        let goal = || Goal::Read { filter: self.filter.clone(), is_linked: scene.is_linked };
        let mut fetch = self.fetch.take().unwrap_or_else(|| Fetch::new(goal(), sources));
        let limits = scene.deliverer.first_marks().filter(|_| self.may_lack_turns);
        // A sender that may be older than the reader is left to the next round, which asks about it.
        for (&sender, end) in
            scene.ends.marks().iter().filter(|&(&sender, end)| !self.is_stale(sources, scene, sender, end))
        {
            let limit = limits.map_or(end.mark, |limits| limits.get(&sender).copied().unwrap_or_default());
            fetch.add(sender, self.place(sender).unwrap_or_default(), end.mark.min(limit));
        }
        (self.fetch, self.planned, self.surprises) = (Some(fetch), scene.ends.version, scene.ends.surprises);
    }

    #[inline]
    fn take(&mut self, sources: &Sources<'_>, piece: Piece) -> Option<Reading> {
        match piece {
            Piece::Passed(sender, to) if self.sought.contains_key(&sender) => {
                _ = self.sought.insert(sender, Unit::Messages.skip(to))
            }
            Piece::Passed(sender, to) => _ = self.own.insert(sender, to),
            Piece::Lost(sender, to) => {
                let (first, last) = (self.had(sender) + 1, to.messages);
                self.assembler.abandon(sender);
                return (first <= last).then(|| self.lose(Gap { sender, first, last }));
            }
            Piece::Record(found, _) => {
                let sender = found.record.header.sender;
                let place = self.place(sender).unwrap_or_default();
                self.own.insert(sender, Unit::Messages.pass(place, &found.record));
                return match self.assembler.add(&found.record) {
                    Assembly::Dropped(seq) => Some(self.lose(Gap { sender, first: seq, last: seq })),
                    assembly => batch_of(&found, assembly).map(|batch| {
                        self.reading_of(sources.peers, &sources.hold_back.log, batch, whole(place))
                    }),
                };
            }
        }
        None
    }

    fn lose(&mut self, gap: Gap) -> Reading {
        self.own.insert(gap.sender, Mark { index: 0, messages: gap.last });
        Reading::Gap(gap)
    }
}
