//! What has been read from one client, within a budget for all of them.

use std::io::{self, Read};

use crate::pubsub::MAX_LINE_BYTES;

const FIRST_BYTES: usize = 1 << 10;
/// Every client may have this much, which holds any line.
pub const FREE_BYTES: usize = 2 * MAX_LINE_BYTES;
/// A client that keeps filling its buffer gets up to this much, to save system calls.
const STREAMING_BYTES: usize = 128 << 10;
/// What all clients together may have beyond their free share.
const MAX_CHARGED_BYTES: usize = 32 << 20;

/// The memory that input buffers have taken from the common budget.
#[derive(Default)]
pub struct InputBudget(usize);

impl InputBudget {
    pub fn is_tight(&self) -> bool {
        self.0 > MAX_CHARGED_BYTES / 2
    }
}

#[derive(Default)]
pub struct Input {
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    was_filled: bool,
    /// The bytes that have been read so far.
    pub total: u64,
}

impl Input {
    #[inline]
    pub fn unread(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    #[inline]
    pub fn consume(&mut self, bytes: usize) {
        self.start += bytes;
    }

    /// Whether it holds memory that others might need.
    pub fn is_charged(&self) -> bool {
        self.buffer.len() > FREE_BYTES
    }

    /// Makes room for a whole operation of `needed` bytes, or for none of it, so that clients with half a message
    /// each cannot deadlock. Returns false if the budget is spent.
    pub fn make_room(&mut self, needed: usize, budget: &mut InputBudget) -> bool {
        let size = match (budget.is_tight(), self.was_filled) {
            (true, _) => needed.max(FREE_BYTES),
            (false, true) => needed.max((2 * self.buffer.len()).min(STREAMING_BYTES)).max(self.buffer.len()),
            (false, false) => needed.max(FIRST_BYTES).max(self.buffer.len()),
        };
        let fits = budget.0 - charge(self.buffer.len()) + charge(size) <= MAX_CHARGED_BYTES;
        self.resize(if fits { size } else { self.unread().len() }, budget);
        fits
    }

    /// Gives back the memory that holds nothing.
    pub fn shrink(&mut self, budget: &mut InputBudget) {
        self.resize(self.unread().len(), budget);
    }

    pub fn discard(&mut self, budget: &mut InputBudget) {
        self.start = self.end;
        self.shrink(budget);
    }

    fn resize(&mut self, size: usize, budget: &mut InputBudget) {
        let unread = self.unread().len();
        if size != self.buffer.len() {
            budget.0 = budget.0 - charge(self.buffer.len()) + charge(size);
            let mut buffer = vec![0; size];
            buffer[..unread].copy_from_slice(self.unread());
            self.buffer = buffer;
        } else if self.start > 0 {
            self.buffer.copy_within(self.start..self.end, 0);
        }
        (self.start, self.end) = (0, unread);
    }

    /// Reads once, after [`Self::make_room`]. Returns the count, and whether more may be waiting.
    pub fn read(&mut self, mut socket: impl Read) -> io::Result<(usize, bool)> {
        let read = socket.read(&mut self.buffer[self.end..])?;
        self.end += read;
        self.total += read as u64;
        self.was_filled = self.end == self.buffer.len();
        Ok((read, self.was_filled))
    }
}

fn charge(size: usize) -> usize {
    size.saturating_sub(FREE_BYTES)
}
