//! Guesses which node waits for a request or a reply, so that the message can take a shortcut there. Every node gets it
//! anyway, so a guess may be wrong or forgotten.

use std::hash::BuildHasher;

use rustc_hash::FxBuildHasher;

use crate::{pubsub::envelope::Envelope, wire::SenderId};

const SLOTS: usize = 4096;

/// Remembers a value for the hash of a subject, until another subject takes its slot.
struct Cache<T>(Vec<Option<(u64, T)>>);

impl<T> Default for Cache<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Copy> Cache<T> {
    fn put(&mut self, key: u64, value: T) {
        self.0.resize(SLOTS, None);
        self.0[key as usize % SLOTS] = Some((key, value));
    }

    fn slot(&mut self, key: u64) -> Option<&mut Option<(u64, T)>> {
        self.0.get_mut(key as usize % SLOTS).filter(|slot| slot.is_some_and(|(known, _)| known == key))
    }
}

fn hash(subject: &[u8]) -> u64 {
    FxBuildHasher.hash_one(subject)
}

#[derive(Default)]
pub struct Correspondents {
    /// By reply subject: the node that a request has come from.
    askers: Cache<SenderId>,
    /// By reply subject: the subject of a request from here, and the node that has answered it.
    asked: Cache<(u64, Option<SenderId>)>,
    /// By subject: the node that has answered the latest request, unless several have.
    responders: Cache<Option<SenderId>>,
}

impl Correspondents {
    /// Whether no request has come here.
    #[inline]
    pub fn has_no_askers(&self) -> bool {
        self.askers.0.is_empty()
    }

    /// Notes a message that has matched a subscription here.
    #[inline]
    pub(super) fn note_matched(&mut self, sender: SenderId, envelope: &Envelope) {
        if !envelope.reply.is_empty() {
            self.askers.put(hash(envelope.reply), sender);
        } else if !self.asked.0.is_empty()
            && let Some(Some((_, (subject, first)))) = self.asked.slot(hash(envelope.subject))
        {
            self.responders.put(*subject, Some(sender).filter(|_| *first.get_or_insert(sender) == sender));
        }
    }

    /// Notes a message that is published here, and returns the node that is likely to wait for it.
    #[inline]
    pub fn note_published(&mut self, envelope: &Envelope) -> Option<SenderId> {
        if !envelope.reply.is_empty() {
            let subject = hash(envelope.subject);
            self.asked.put(hash(envelope.reply), (subject, None));
            return self.responders.slot(subject)?.and_then(|(_, responder)| responder);
        }
        if self.has_no_askers() {
            return None;
        }
        self.askers.slot(hash(envelope.subject))?.take().map(|(_, asker)| asker)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_goes_to_its_asker_and_a_request_to_its_one_responder() {
        let (mut known, [a, b]) = (Correspondents::default(), [SenderId(8), SenderId(9)]);
        let (request, reply) =
            (Envelope { reply: b"inbox", ..Envelope::plain(b"help", b"") }, Envelope::plain(b"inbox", b""));
        known.note_matched(a, &request);
        assert_eq!([known.note_published(&reply), known.note_published(&reply)], [Some(a), None]);

        assert_eq!(known.note_published(&request), None);
        known.note_matched(b, &reply);
        assert_eq!(known.note_published(&request), Some(b));
        [b, a].into_iter().for_each(|responder| known.note_matched(responder, &reply));
        assert_eq!(known.note_published(&request), None);
    }
}
