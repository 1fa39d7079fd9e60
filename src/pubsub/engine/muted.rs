//! Which of this node's undelivered messages came from clients that turned echo off.

use std::{collections::VecDeque, ops::Range};

/// Ranges of sequence numbers, in order, each with the serial number of its client.
#[derive(Default)]
pub(super) struct Muted(VecDeque<(Range<u64>, u64)>);

impl Muted {
    #[inline]
    pub(super) fn add(&mut self, seq: u64, client: u64) {
        match self.0.back_mut() {
            Some((seqs, last)) if (seqs.end, *last) == (seq, client) => seqs.end += 1,
            _ => self.0.push_back((seq..seq + 1, client)),
        }
    }

    /// The client that must not get message `seq`.
    #[inline]
    pub(super) fn client(&self, seq: u64) -> Option<u64> {
        let (seqs, client) = self.0.get(self.0.partition_point(|(seqs, _)| seqs.end <= seq))?;
        seqs.contains(&seq).then_some(*client)
    }

    pub(super) fn forget_through(&mut self, seq: u64) {
        self.0.drain(..self.0.partition_point(|(seqs, _)| seqs.end <= seq + 1));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_message_keeps_its_client_until_it_is_delivered() {
        let mut muted = Muted::default();
        for (seq, client) in [(1, 7), (2, 7), (3, 8), (5, 8), (6, 8)] {
            muted.add(seq, client);
        }
        let clients = |muted: &Muted| [1, 2, 3, 4, 5, 6, 7].map(|seq| muted.client(seq).unwrap_or(0));
        assert_eq!(clients(&muted), [7, 7, 8, 0, 8, 8, 0]);
        muted.forget_through(5);
        assert_eq!(clients(&muted), [0, 0, 0, 0, 8, 8, 0]);
        muted.forget_through(6);
        assert!(muted.0.is_empty());
    }
}
