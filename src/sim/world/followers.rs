//! Applications that read with a cursor, and go from node to node.

use super::{Follower, World};
use crate::{
    protocol::{Core, Live, Now, Opening, ReaderId, Reading, Start},
    sim::history::{Act, Following, MessageId},
};

impl World {
    /// A follower that has yet to read from any run. Returns its number.
    pub fn add_follower(&mut self) -> usize {
        self.followers.push(Follower::default());
        self.history.followings.push(Following::default());
        self.followers.len() - 1
    }

    /// A follower that goes on from where another is now, and is owed the same.
    #[must_use]
    pub fn fork_follower(&mut self, of: usize) -> usize {
        self.followers.push(Follower { cursor: self.followers[of].cursor.clone(), ..Follower::default() });
        self.history.followings.push(Following { run: None, ..self.history.followings[of].clone() });
        self.followers.len() - 1
    }

    /// Has it leave its run, and go on at this one from its cursor, or from now if it has none.
    pub fn follow(&mut self, follower: usize, run: usize) {
        // The cursor goes by its text, as it would through a file.
        let saved = self.followers[follower]
            .cursor
            .as_ref()
            .map(|cursor| cursor.to_string().parse().expect("it was just written"));
        self.follow_from(follower, run, saved.map_or(Start::Now, Start::After));
    }

    pub fn follow_from(&mut self, follower: usize, run: usize, start: Start) {
        self.unfollow(follower);
        let filter =
            self.history.followings[follower].one_in.map(|one_in| vec![one_in]).unwrap_or_default().into();
        let (is_from_now, acts_before) = (start == Start::Now, self.history.diaries[run].acts.len());
        let reader = self.with_core(run, |core, now| {
            core.open_reader(now, Opening { start, filter, made: None })
                .expect("the cursor is this cluster's")
        });
        self.followers[follower].reader = reader.map(|reader| (run, reader));
        let following = &mut self.history.followings[follower];
        following.run = reader.map(|_| run);
        following.visits.extend(reader.map(|_| (self.now, run, following.acts.len())));
        if is_from_now {
            following.from_now = Some((run, acts_before, following.acts.len()));
        }
        self.with_core(run, |_, _| ());
    }

    pub fn set_paused(&mut self, follower: usize, is_paused: bool) {
        self.followers[follower].is_paused = is_paused;
        self.history.followings[follower].paused.set(self.now, &is_paused);
    }

    pub fn unfollow(&mut self, follower: usize) {
        self.history.followings[follower].run = None;
        self.set_paused(follower, false);
        if let Some((run, reader)) = self.followers[follower].reader.take() {
            self.runs[run].core.iter_mut().for_each(|core| core.close_reader(reader));
        }
    }

    /// The live ones get the feed first, and decline it while they are paused.
    pub(super) fn serve_followers(&mut self, run: usize, core: &mut Core, now: Now) {
        let is_here =
            |(follower, it): (usize, &Follower)| Some((follower, it.reader.filter(|&(at, _)| at == run)?.1));
        let (here, mut has_fed) =
            (Vec::from_iter(self.followers.iter().enumerate().filter_map(is_here)), false);
        while let Some(live) = core.poll_live() {
            let Live::Batch(batch) = live else { continue };
            has_fed = true;
            for &(follower, reader) in &here {
                let filter = self.history.followings[follower].one_in.map(|one_in| [one_in]);
                if !core.is_live(reader)
                    || !batch
                        .messages
                        .iter()
                        .any(|message| filter.is_none_or(|filter| sieve(&filter, message)))
                {
                    continue;
                } else if self.followers[follower].is_paused {
                    core.decline(reader, &batch);
                } else if let Some(reading) = core.take_live(reader, &batch) {
                    self.note_reading(follower, reading);
                }
            }
        }
        for (follower, reader) in here {
            if !self.followers[follower].is_paused {
                self.serve_follower(follower, core, now, reader, has_fed);
            }
        }
    }

    fn serve_follower(
        &mut self,
        follower: usize,
        core: &mut Core,
        now: Now,
        reader: ReaderId,
        has_fed: bool,
    ) {
        let mut has_moved = has_fed || self.followers[follower].cursor.is_none();
        loop {
            if self.history.followings[follower].placed.is_none() && core.cursor_of(reader).is_some() {
                self.history.followings[follower].placed = Some(self.now);
            }
            let was_live = core.is_live(reader);
            let Some(reading) = core.poll_reader(now, reader) else {
                has_moved |= core.is_live(reader) != was_live;
                break;
            };
            has_moved = true;
            self.note_reading(follower, reading);
        }
        if let Some(cursor) = has_moved.then(|| core.cursor_of(reader)).flatten() {
            self.followers[follower].cursor = Some(cursor);
            self.history.followings[follower].placed.get_or_insert(self.now);
        }
    }

    fn note_reading(&mut self, follower: usize, reading: Reading) {
        let (is_late, mut acts) = match reading {
            Reading::Messages { ref batch, first } | Reading::TooLate { ref batch, first } => {
                (matches!(reading, Reading::TooLate { .. }), self.acts_of(batch).split_off(first))
            }
            Reading::Gap(gap) => (false, vec![self.act_of_gap(gap)]),
            Reading::UnknownGap => return self.history.followings[follower].unknown_gaps.push(self.now),
            Reading::Yield => return,
        };
        let following = &mut self.history.followings[follower];
        acts.retain(|act| !matches!(*act, Act::Delivered { message, .. } if !following.wants(message)));
        for act in acts.iter_mut().filter(|_| is_late) {
            if let Act::Delivered { message: MessageId { origin, seq }, .. } = *act {
                *act = Act::Gap { origin, first: seq, last: seq };
            }
        }
        self.deliveries += acts.len() as u64;
        following.acts.extend(acts.into_iter().map(|act| (self.now, act)));
    }
}

/// A filter is one byte. It matches the messages whose numbers, as their first bytes say, are multiples of that. An empty
/// message does not say.
pub fn sieve(filter: &[u8], message: &[u8]) -> bool {
    filter.first().zip(message.first()).is_none_or(|(&one_in, &seq)| seq.is_multiple_of(one_in))
}
