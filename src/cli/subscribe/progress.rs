//! The place after what has been handled, which lags behind what has been given out.

use std::{
    collections::VecDeque,
    fs::File,
    path::Path,
    time::{Duration, Instant},
};

use super::bookmark::{self, Bookmark};
use crate::{Cursor, SenderId, cli::Outcome};

/// How much work `step_back` undoes, at least.
const STEP_BACK: Duration = Duration::from_secs(1);

pub enum CursorMove {
    /// Past a message or a gap: its sender, its last number and its turn.
    Past(SenderId, u64, u64),
    To(Cursor),
}

pub struct HandledCursor {
    pub place: Option<Cursor>,
    /// Each with the number of messages that must be handled before it is taken.
    steps: VecDeque<(u64, CursorMove)>,
    handled: u64,
    /// Two earlier cursors for `step_back`, at least `STEP_BACK` apart, and when the later was noted.
    earlier: [Option<Cursor>; 2],
    earlier_at: Option<Instant>,
    bookmark: Bookmark,
    _lock: File,
}

impl HandledCursor {
    pub fn open(path: &Path, filter: &str) -> Outcome<Self> {
        let (lock, place) = (bookmark::lock(path)?, Cursor::load(path)?);
        let fits = place.iter().try_for_each(|place| place.check_filter(filter));
        fits.map_err(|fault| format!("cannot use the cursor file {path:?}: {fault}"))?;
        let place = place.map(|place| place.with_filter(filter));
        Ok(Self {
            place,
            steps: VecDeque::new(),
            handled: 0,
            earlier: [None, None],
            earlier_at: None,
            bookmark: Bookmark::start(path.into())?,
            _lock: lock,
        })
    }

    pub fn plan(&mut self, after: u64, step: CursorMove) {
        // A whole cursor replaces the moves before it, which would otherwise pile up behind a message that is not
        // handled.
        while matches!(step, CursorMove::To(_))
            && self.steps.back().is_some_and(|&(earlier, _)| earlier == after)
        {
            self.steps.pop_back();
        }
        self.steps.push_back((after, step));
    }

    pub fn settle(&mut self, handled: u64) -> Outcome {
        if handled > self.handled && self.earlier_at.is_none_or(|at| at.elapsed() >= STEP_BACK) {
            (self.earlier, self.earlier_at) =
                ([self.earlier[1].take(), self.place.clone()], Some(Instant::now()));
        }
        self.handled = handled;
        let due = self.steps.partition_point(|&(after, _)| after <= handled);
        for (_, step) in self.steps.drain(..due) {
            match step {
                CursorMove::Past(sender, seq, turn) => {
                    self.place.iter_mut().for_each(|place| place.advance(sender, seq, turn))
                }
                CursorMove::To(place) => self.place = Some(place),
            }
        }
        self.place.iter().try_for_each(|place| self.bookmark.move_to(place, handled))
    }

    /// Takes back what has lately counted as handled.
    pub fn step_back(&self) -> Outcome {
        self.earlier.iter().flatten().take(1).try_for_each(|place| self.bookmark.move_to(place, self.handled))
    }

    pub fn await_saved(&self) -> Outcome {
        self.bookmark.await_saved()
    }
}
