//! Which records a page or a segment has: an index by sender.

use std::collections::BTreeMap;

use crate::{
    protocol::{delivery::Delivered, time::Time},
    stored::history,
    wire::{Mark, Rank, SenderId},
};

/// Consecutive records of one sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub after: Mark,
    pub end: Mark,
    /// Of the first.
    pub rank: Rank,
    /// In milliseconds from the archive's date 0.
    pub first_date: i64,
    pub last_date: i64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Spans(BTreeMap<SenderId, Vec<Span>>);

impl Spans {
    pub fn of(&self, sender: SenderId) -> &[Span] {
        self.0.get(&sender).map_or(&[], Vec::as_slice)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Span> {
        self.0.values().flatten()
    }

    pub fn add(&mut self, span: Span) {
        let spans = self.0.entry(span.rank.sender).or_insert_with(|| Vec::with_capacity(1));
        match spans.last_mut() {
            Some(last) if last.end.index == span.after.index => {
                (last.end, last.last_date) = (span.end, span.last_date)
            }
            _ => spans.push(span),
        }
    }

    pub fn note(&mut self, delivered: &Delivered, zero: Time) {
        let (record, date) = (&delivered.record, delivered.date.millis_after(zero));
        self.add(Span {
            after: record.header.after,
            end: record.end(),
            rank: delivered.rank(),
            first_date: date,
            last_date: date,
        });
    }

    pub fn merge(&mut self, later: &Self) {
        later.iter().for_each(|&span| self.add(span));
    }

    pub fn to_stored(&self) -> Vec<history::Span> {
        let stored =
            |&Span { after, end, rank: Rank { turn, time, sender }, first_date, last_date }| history::Span {
                sender: sender.into(),
                after: after.into(),
                end: end.into(),
                turn,
                lamport_time: time,
                first_date,
                last_date,
            };
        self.iter().map(stored).collect()
    }

    pub fn from_stored(stored: Vec<history::Span>) -> Self {
        let mut spans = Self::default();
        for history::Span { sender, after, end, turn, lamport_time: time, first_date, last_date } in stored {
            let rank = Rank { turn, time, sender: sender.into() };
            spans.add(Span { after: after.into(), end: end.into(), rank, first_date, last_date });
        }
        spans
    }
}
