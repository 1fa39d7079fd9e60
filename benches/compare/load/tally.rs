//! Checks each delivery, and counts the ones that pass.

use serde::{Deserialize, Serialize};

use super::{Board, Seat, now_ns, payload::Payloads};

/// A receiver posts its progress this many times a window.
const POSTS_PER_WINDOW: u32 = 8;

/// What one worker has done in the current round.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Report {
    pub meshed: bool,
    pub sent: u32,
    /// Intact first copies of others' messages, by publisher.
    pub delivered: Vec<u64>,
    /// How many of them came within the round's time, if it has one.
    pub timely: u64,
    pub damaged: u64,
    pub doubled: u64,
    /// Messages that came after a later one of the same publisher.
    pub reordered: u64,
    pub latencies_us: Vec<u32>,
}

#[derive(Clone, Default)]
struct Stream {
    /// One bit for each sequence number.
    seen: Vec<u64>,
    /// One past the highest sequence number.
    next: u32,
    /// What the board shows of that.
    posted: u32,
}

pub struct Tally {
    index: usize,
    round: u16,
    until_ns: Option<u64>,
    payloads: Payloads,
    streams: Vec<Stream>,
    report: Report,
    board: Option<Board>,
}

impl Tally {
    pub(super) fn new(seat: &Seat, board: Option<Board>) -> Self {
        let mut tally = Self {
            index: seat.index,
            round: 0,
            until_ns: None,
            payloads: Payloads::new(),
            streams: vec![Stream::default(); seat.nodes],
            report: Report::default(),
            board,
        };
        tally.begin(0, None);
        tally
    }

    pub(super) fn begin(&mut self, round: u16, until_ns: Option<u64>) {
        (self.round, self.until_ns) = (round, until_ns);
        self.streams.fill(Stream::default());
        self.report = Report { delivered: vec![0; self.streams.len()], ..Report::default() };
        (0..self.streams.len())
            .for_each(|publisher| self.board.iter().for_each(|board| board.post(publisher, 0)));
    }

    pub(super) fn report(&self, sent: u32, meshed: bool) -> Report {
        Report { sent, meshed, ..self.report.clone() }
    }

    pub fn deliver(&mut self, payload: &[u8]) {
        let header = self.payloads.check(payload);
        let Some(header) = header.filter(|header| usize::from(header.publisher) < self.streams.len()) else {
            self.report.damaged += 1;
            return;
        };
        let publisher = usize::from(header.publisher);
        if header.round != self.round || publisher == self.index {
            return;
        }
        let stream = &mut self.streams[publisher];
        let (word, bit) = (header.seq as usize / 64, 1 << (header.seq % 64));
        if word >= stream.seen.len() {
            stream.seen.resize(word + 1, 0);
        }
        if stream.seen[word] & bit != 0 {
            self.report.doubled += 1;
            return;
        }
        stream.seen[word] |= bit;
        self.report.reordered += u64::from(header.seq < stream.next);
        stream.next = stream.next.max(header.seq + 1);
        self.report.delivered[publisher] += 1;
        self.report.timely += u64::from(self.until_ns.is_some_and(|until| now_ns() <= until));
        if header.due_ns != 0 {
            self.report.latencies_us.push((now_ns().saturating_sub(header.due_ns) / 1000) as u32);
        }
        if let Some(board) = &self.board
            && stream.next >= stream.posted + board.window.div_ceil(POSTS_PER_WINDOW)
        {
            stream.posted = stream.next;
            board.post(publisher, stream.next);
        }
    }
}
