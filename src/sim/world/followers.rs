//! Applications that read with a cursor, and go from node to node.

use super::{Follower, World};
use crate::{
    protocol::{Core, Now, ReaderId, Reading, Start},
    sim::history::{Act, Following},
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
        let reader = self.with_core(run, |core, now| {
            core.open_reader(now, start, None).expect("the cursor is this cluster's")
        });
        self.followers[follower].reader = reader.map(|reader| (run, reader));
        self.history.followings[follower].run = reader.map(|_| run);
        self.with_core(run, |_, _| ());
    }

    pub fn unfollow(&mut self, follower: usize) {
        self.history.followings[follower].run = None;
        self.followers[follower].is_paused = false;
        if let Some((run, reader)) = self.followers[follower].reader.take() {
            self.runs[run].core.iter_mut().for_each(|core| core.close_reader(reader));
        }
    }

    pub(super) fn serve_followers(&mut self, run: usize, core: &mut Core, now: Now) {
        for follower in 0..self.followers.len() {
            let Follower { reader: Some((at, reader)), is_paused: false, .. } = self.followers[follower]
            else {
                continue;
            };
            if at == run {
                self.serve_follower(follower, core, now, reader);
            }
        }
    }

    fn serve_follower(&mut self, follower: usize, core: &mut Core, now: Now, reader: ReaderId) {
        let mut has_moved = self.followers[follower].cursor.is_none();
        loop {
            if self.history.followings[follower].placed.is_none() && core.cursor_of(reader).is_some() {
                self.history.followings[follower].placed = Some(self.now);
            }
            let Some(reading) = core.poll_reader(now, reader) else { break };
            has_moved = true;
            let acts = match reading {
                Reading::Messages { batch, first } => self.acts_of(&batch).split_off(first),
                Reading::TooLate { batch, first } => {
                    let (first, last) =
                        (batch.first_seq + first as u64, batch.first_seq + batch.messages.len() as u64 - 1);
                    vec![Act::Gap {
                        origin: self.origin_of(batch.sender),
                        first: first as u32,
                        last: last as u32,
                    }]
                }
                Reading::Gap(gap) => vec![self.act_of_gap(gap)],
                Reading::UnknownGap => {
                    self.history.followings[follower].unknown_gaps.push(self.now);
                    continue;
                }
                Reading::Yield => continue,
            };
            self.deliveries += acts.len() as u64;
            self.history.followings[follower].acts.extend(acts.into_iter().map(|act| (self.now, act)));
        }
        if let Some(cursor) = has_moved.then(|| core.cursor_of(reader)).flatten() {
            self.followers[follower].cursor = Some(cursor);
        }
    }
}
