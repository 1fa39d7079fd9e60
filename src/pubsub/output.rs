//! The bytes that wait for one client.

use std::{collections::VecDeque, io::IoSlice, mem};

use bytes::{Buf, Bytes};

/// The tail is closed at this size, so that a backlog is freed piece by piece.
const MAX_TAIL_BYTES: usize = 512 << 10;

#[derive(Debug)]
struct OutputChunk {
    bytes: Bytes,
    /// Whether an operation ends with it.
    complete: bool,
    /// Whether other clients' outputs may hold the same memory.
    shared: bool,
}

/// Closed chunks, then a tail that is still written to. A client that keeps up only ever uses
/// the tail, and its memory again and again.
#[derive(Debug, Default)]
pub struct Output {
    chunks: VecDeque<OutputChunk>,
    chunk_bytes: usize,
    shared_bytes: usize,
    tail: Vec<u8>,
    /// The bytes that have ever been written.
    pub(super) written: u64,
}

impl Output {
    /// The bytes that wait.
    pub fn len(&self) -> usize {
        self.chunk_bytes + self.tail.len()
    }

    /// The bytes that wait, without the bodies that are shared.
    pub fn own_len(&self) -> usize {
        self.len() - self.shared_bytes
    }

    /// The bytes that have ever been written, and those that wait.
    pub(super) fn end(&self) -> u64 {
        self.written + self.len() as u64
    }

    /// Whether nothing waits.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Where to append the next operation.
    #[inline]
    pub fn tail(&mut self) -> &mut Vec<u8> {
        if self.tail.len() >= MAX_TAIL_BYTES {
            self.close_tail(true);
        }
        &mut self.tail
    }

    /// Ends the operation at the end of the tail with a body that is not copied.
    pub(super) fn push_body(&mut self, body: Bytes) {
        self.close_tail(false);
        self.shared_bytes += body.len();
        self.chunk_bytes += body.len();
        self.chunks.push_back(OutputChunk { bytes: body, complete: false, shared: true });
        self.push(Bytes::from_static(b"\r\n"), true);
    }

    fn close_tail(&mut self, complete: bool) {
        let tail = mem::take(&mut self.tail).into_boxed_slice();
        self.push(tail.into(), complete);
    }

    fn push(&mut self, bytes: Bytes, complete: bool) {
        self.chunk_bytes += bytes.len();
        self.chunks.push_back(OutputChunk { bytes, complete, shared: false });
    }

    /// Points `slices` at what to write next, and returns how many it used.
    pub fn peek<'a>(&'a self, slices: &mut [IoSlice<'a>]) -> usize {
        let pieces = self.chunks.iter().map(|chunk| &chunk.bytes[..]).chain([&self.tail[..]]);
        slices.iter_mut().zip(pieces).map(|(slice, piece)| *slice = IoSlice::new(piece)).count()
    }

    /// Forgets bytes that were written.
    pub fn consume(&mut self, mut written: usize) {
        self.written += written as u64;
        if written == self.len() {
            self.chunks.clear();
            (self.chunk_bytes, self.shared_bytes) = (0, 0);
            return self.tail.clear();
        }
        if written > self.chunk_bytes {
            self.close_tail(true);
        }
        self.chunk_bytes -= written;
        while let Some(chunk) = self.chunks.front_mut() {
            self.shared_bytes -= if chunk.shared { written.min(chunk.bytes.len()) } else { 0 };
            if written < chunk.bytes.len() {
                return chunk.bytes.advance(written);
            }
            written -= chunk.bytes.len();
            self.chunks.pop_front();
        }
    }

    /// Drops the backlog, but not the rest of an operation that is partly written.
    pub fn abandon(&mut self) {
        let keep = self.chunks.iter().position(|chunk| chunk.complete).map_or(0, |last| last + 1);
        self.chunks.truncate(keep);
        self.chunk_bytes = self.chunks.iter().map(|chunk| chunk.bytes.len()).sum();
        self.shared_bytes =
            self.chunks.iter().filter(|chunk| chunk.shared).map(|chunk| chunk.bytes.len()).sum();
        self.tail = Vec::new();
    }

    /// Gives spare memory back.
    pub fn shrink(&mut self) {
        self.tail.shrink_to_fit();
        self.chunks.shrink_to_fit();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pubsub::{Envelope, reply};

    fn write(output: &mut Output, most: usize, wire: &mut Vec<u8>) {
        let mut slices = [IoSlice::new(&[]); 4];
        let count = output.peek(&mut slices);
        let before = wire.len();
        wire.extend(slices[..count].iter().flat_map(|slice| slice.iter()).take(most));
        output.consume(wire.len() - before);
    }

    #[test]
    fn an_abandoned_backlog_ends_between_messages() {
        for size in [10, 20_000] {
            let payload = Bytes::from(vec![b'x'; size]);
            let one = [format!("MSG a 1 {size}\r\n").as_bytes(), &payload, b"\r\n"].concat();
            for written in [1, 12, one.len() - 1, one.len(), one.len() + 1] {
                let (mut output, mut wire) = (Output::default(), Vec::new());
                while output.len() < 3 * MAX_TAIL_BYTES {
                    reply::message(
                        &mut output,
                        b"1",
                        &Envelope::plain(b"a", &payload),
                        Some(&payload).filter(|_| size > 10),
                    );
                }
                write(&mut output, written, &mut wire);
                output.abandon();
                while !output.is_empty() {
                    write(&mut output, 7_001, &mut wire);
                    assert!(size == 10 || output.own_len() < 40);
                }
                assert!(wire.len() >= written && wire.len() < 2 * MAX_TAIL_BYTES);
                assert!(wire.chunks(one.len()).all(|message| message == one));
            }
        }
    }
}
