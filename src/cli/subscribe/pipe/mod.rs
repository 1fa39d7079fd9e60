//! Learns which lines the program behind a pipe has handled.
//!
//! That it has read them says nothing, since they may be in its buffer. But a program reads again only once it has dealt
//! with the lines that it has. So lines are written in portions, each into an empty pipe, and a portion is handled once the
//! next has been read. Nothing follows the last one, so there `sub` looks at whether the reader waits for more.

mod far_end;
mod readers;

use std::{
    io::{self, Write},
    thread,
    time::{Duration, Instant},
};

use self::{far_end::FarEnd, readers::Activity};
use super::signals;
use crate::cli::{Outcome, terminal};

/// Portions are sized to take the reader about this long, so a slow one gets single lines and repeats few.
const PORTION_TIME: Duration = Duration::from_millis(100);
const PAUSES: (Duration, Duration) = (Duration::from_micros(20), Duration::from_millis(20));
/// How long a reader must be seen waiting, with the pipe open, for the last line to count.
const WAITING_TIME: Duration = Duration::from_millis(100);
/// How long a reader is waited for that may itself be waiting for this process to end.
const PATIENCE: Duration = Duration::from_secs(3);

pub struct Pipe {
    far_end: FarEnd,
    /// Counts of lines. `read` is as of the last time that the pipe was empty.
    written: u64,
    read: u64,
    pub handled: u64,
    portion: usize,
    first_write: Option<Instant>,
}

impl Pipe {
    /// `None` if standard output is neither a pipe nor a Unix socket.
    pub fn of_output() -> Outcome<Option<Self>> {
        let new = |far_end| Self { far_end, written: 0, read: 0, handled: 0, portion: 1, first_write: None };
        Ok(FarEnd::of_output()?.map(new))
    }

    /// Writes the lines that have these `ends`, unless a signal comes, and reports each count of handled lines.
    pub fn write(
        &mut self,
        lines: &[u8],
        mut ends: &[usize],
        mut report: impl FnMut(u64) -> Outcome,
    ) -> Outcome {
        let mut start = 0;
        while !ends.is_empty() && !signals::has_come() {
            // The last line goes alone, so that no other is in doubt if nothing follows.
            let count = self.portion.min(ends.len() - 1).max(1);
            let (end, began) = (ends[count - 1], Instant::now());
            io::stdout().write_all(&lines[start..end]).and_then(|()| io::stdout().flush())?;
            (start, ends, self.written) = (end, &ends[count..], self.written + count as u64);
            self.await_reading()?;
            // While nobody reads, the time was spent in looking for a reader, and says nothing of its speed.
            self.portion = match began.elapsed() < PORTION_TIME || self.read == 0 {
                true => self.portion.max(2 * count),
                false => self.portion.div_ceil(2),
            };
            report(self.handled)?;
        }
        self.note_reading().map(drop)
    }

    /// Whether the pipe is empty. It is an error if the reader has closed it.
    fn note_reading(&mut self) -> Outcome<bool> {
        let is_empty = self.far_end.has_read_all()?;
        if is_empty && self.read < self.written {
            (self.handled, self.read) = (self.read, self.written);
        }
        Ok(is_empty)
    }

    fn await_reading(&mut self) -> Outcome {
        let (began, first_write) = (Instant::now(), *self.first_write.get_or_insert_with(Instant::now));
        while !self.note_reading()? && !signals::has_come() {
            // A parent may mean to read only once this process has ended.
            if self.read == 0 && first_write.elapsed() > PATIENCE && self.readers() != Activity::Work {
                break;
            }
            thread::sleep((began.elapsed() / 4).clamp(PAUSES.0, PAUSES.1));
        }
        Ok(())
    }

    fn readers(&self) -> Activity {
        self.far_end.name().map_or(Activity::Waiting, |name| readers::doing(&name))
    }

    /// Waits until the reader has handled the last lines too, or it is clear that this will not be known.
    pub fn finish(&mut self) -> Outcome {
        let (mut last_work, mut last_doubt) = (Instant::now(), Instant::now());
        while self.handled < self.written {
            // The pipe is checked before and after the look at its readers, so that one that has exited cannot pass
            // for one that is hidden from /proc.
            let (was_empty, doing) = (self.note_reading()?, self.readers());
            self.note_reading()?;
            match doing {
                Activity::Waiting if was_empty && last_doubt.elapsed() >= WAITING_TIME => {
                    self.handled = self.written
                }
                Activity::Waiting if was_empty => {}
                Activity::Work => (last_work, last_doubt) = (Instant::now(), Instant::now()),
                _ if last_work.elapsed() < PATIENCE => last_doubt = Instant::now(),
                _ => {
                    terminal::note(&format!(
                        "warning: the reader has not come back for more, so the next run repeats the last {} of the lines; \
                         read to the end of the output before waiting for `sub`, or use --exec",
                        self.written - self.handled
                    ));
                    break;
                }
            }
            thread::sleep(PAUSES.1);
        }
        Ok(())
    }
}
