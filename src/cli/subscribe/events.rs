//! What a subscription brings, in batches that pass between threads without an allocation for each message.

use std::ops::Range;

use crate::{Cursor, Gap, SenderId, cli::client::Received};

/// What the node says of a message. Its headers come first, so a publisher's own cannot pose as them.
#[derive(Clone, Copy)]
pub struct Metadata {
    pub sender: SenderId,
    pub seq: u64,
    pub time: u64,
    pub turn: u64,
}

impl Metadata {
    /// Takes the node's headers off a header block. Only the history has turns.
    pub fn split(headers: &[u8], has_turn: bool) -> Option<(Self, &[u8])> {
        let mut rest = &headers[memchr::memchr(b'\n', headers)? + 1..];
        let mut value = |name: &str| {
            let line = rest.split_off(..memchr::memchr(b'\n', rest)? + 1)?;
            str::from_utf8(line.strip_prefix(name.as_bytes())?.trim_ascii()).ok()
        };
        let sender = value("Rumord-Sender:")?.parse().ok()?;
        let (seq, time) = (value("Rumord-Seq:")?.parse().ok()?, value("Rumord-Time:")?.parse().ok()?);
        let turn = if has_turn { value("Rumord-Turn:")?.parse().ok()? } else { 0 };
        Some((Self { sender, seq, time, turn }, rest))
    }
}

pub struct MessageView<'a> {
    pub subject: &'a str,
    pub reply: Option<&'a str>,
    pub metadata: Option<Metadata>,
    /// The publisher's own header lines.
    pub headers: &'a [u8],
    pub payload: &'a [u8],
}

/// Where the parts of a message are in its batch.
pub struct MessageRanges {
    words: [Range<usize>; 2],
    bytes: [Range<usize>; 2],
    metadata: Option<Metadata>,
}

pub enum FeedEvent {
    Subscribed,
    Message(MessageRanges),
    /// `None` is a gap of unknown size.
    Gap(Option<Gap>),
    /// The place after all that came before.
    Place(Cursor),
}

#[derive(Default)]
pub struct EventBatch {
    pub events: Vec<FeedEvent>,
    words: String,
    bytes: Vec<u8>,
}

impl EventBatch {
    pub fn size(&self) -> usize {
        self.words.len() + self.bytes.len() + size_of_val(&self.events[..])
    }

    pub fn push_message(&mut self, message: &Received<'_>, metadata: Option<(Metadata, &[u8])>) {
        let (metadata, headers) = metadata.unzip();
        let words = [message.subject, message.reply.unwrap_or_default()].map(|word| {
            self.words.push_str(word);
            self.words.len() - word.len()..self.words.len()
        });
        let bytes = [headers.unwrap_or_default(), message.payload].map(|part| {
            self.bytes.extend_from_slice(part);
            self.bytes.len() - part.len()..self.bytes.len()
        });
        self.events.push(FeedEvent::Message(MessageRanges { words, bytes, metadata }));
    }

    pub fn message(&self, stored: &MessageRanges) -> MessageView<'_> {
        let [subject, reply] = stored.words.clone().map(|range| &self.words[range]);
        let [headers, payload] = stored.bytes.clone().map(|range| &self.bytes[range]);
        let reply = Some(reply).filter(|reply| !reply.is_empty());
        MessageView { subject, reply, metadata: stored.metadata, headers, payload }
    }
}
