//! What one client's operations mean.

use std::collections::HashMap;

use bytes::Bytes;

use super::shared::Shared;
use crate::{
    node::requests::{Question, ReplyTo},
    protocol::{Core, Now, Refusal},
    pubsub::{
        Connect, Envelope, Op, Output,
        engine::{ClientId, Engine, Routed, Subscriber, SubscriptionKey, Terms},
        reply,
        subject::{self, SYSTEM_PREFIX, WITH_METADATA},
    },
};

pub const UNAUTHORIZED: &str = "Authorization Violation";

/// Why an operation was not carried out.
pub enum Halt {
    /// The core has no room; offer the operation again.
    Backpressure,
    /// The client is told, and the connection goes on.
    Refuse(String),
    /// The client is told, and the connection ends.
    Close(&'static str),
}

#[derive(Default)]
pub struct Session {
    pub id: ClientId,
    pub options: Connect,
    pub authorized: bool,
    pub output: Output,
    /// The keys of its subscriptions, by the client's names for them.
    pub sids: HashMap<Box<[u8]>, SubscriptionKey>,
}

impl Session {
    #[inline]
    pub fn handle(
        &mut self,
        op: Op,
        shared: &mut Shared,
        core: &mut Core,
        engine: &mut Engine,
        now: Now,
    ) -> Result<(), Halt> {
        match op {
            Op::Connect(options) => self.connect(options, shared)?,
            _ if !self.authorized => return Err(Halt::Close(UNAUTHORIZED)),
            Op::Publish(envelope) => self.publish(envelope, shared, core, engine, now)?,
            Op::Subscribe { filter, queue, sid } => self.subscribe(filter, queue, sid, engine)?,
            Op::Unsubscribe { sid, after } => {
                if self.sids.get(sid).is_some_and(|&key| engine.limit(key, after)) {
                    self.sids.remove(sid);
                }
            }
            Op::Ping => {
                self.output.tail().extend_from_slice(b"PONG\r\n");
                return Ok(());
            }
            Op::Pong => return Ok(()),
        }
        if self.options.verbose {
            self.output.tail().extend_from_slice(b"+OK\r\n");
        }
        Ok(())
    }

    fn connect(&mut self, mut options: Connect, shared: &Shared) -> Result<(), Halt> {
        let offered = options.auth_token.take();
        self.authorized =
            shared.token.as_ref().is_none_or(|token| offered.is_some_and(|offered| token.accepts(&offered)));
        self.options = options;
        if self.authorized { Ok(()) } else { Err(Halt::Close(UNAUTHORIZED)) }
    }

    #[inline]
    fn publish(
        &mut self,
        envelope: Envelope,
        shared: &mut Shared,
        core: &mut Core,
        engine: &mut Engine,
        now: Now,
    ) -> Result<(), Halt> {
        if envelope.header_bytes > 0 && !self.options.headers {
            return Err(Halt::Close("message headers not supported"));
        }
        if subject::check_subject(envelope.subject).is_err() || subject::check_word(envelope.reply).is_err() {
            return Err(Halt::Refuse("Invalid Publish Subject".into()));
        }
        if let Some(service) = envelope.subject.strip_prefix(SYSTEM_PREFIX.as_bytes()) {
            return self.request(service, &envelope, shared);
        }
        if !shared.accepting {
            return Err(Halt::Backpressure);
        }
        shared.head.clear();
        envelope.encode_head(&mut shared.head);
        match core.publish(now, &[&shared.head, envelope.body]) {
            Ok(_) if self.options.echo => Ok(()),
            Ok(seq) => {
                engine.mute(seq, self.id);
                Ok(())
            }
            Err(Refusal::Busy | Refusal::Leaving) => Err(Halt::Backpressure),
            Err(Refusal::Impossible(reason)) => Err(forbidden("Publish", envelope.subject, &reason)),
        }
    }

    fn request(&self, service: &[u8], envelope: &Envelope, shared: &mut Shared) -> Result<(), Halt> {
        match Question::parse(service, envelope.payload()) {
            Some(question) if subject::check_subject(envelope.reply).is_ok() => {
                shared.requests.push((ReplyTo { client: self.id, subject: envelope.reply.into() }, question));
                Ok(())
            }
            Some(_) => Err(forbidden("Publish", envelope.subject, "a request needs a reply subject")),
            None => Err(forbidden("Publish", envelope.subject, "the node has no such service")),
        }
    }

    fn subscribe(
        &mut self,
        filter: &[u8],
        queue: Option<&[u8]>,
        sid: &[u8],
        engine: &mut Engine,
    ) -> Result<(), Halt> {
        if subject::check_filter(filter).is_err() || subject::check_word(sid).is_err() {
            return Err(Halt::Refuse("Invalid Subject".into()));
        }
        if queue.is_some() {
            let reason =
                "queue groups are not supported, since every node gets every message; subscribe without one";
            return Err(forbidden("Subscription", filter, reason));
        }
        let inner = filter.strip_prefix(WITH_METADATA.as_bytes());
        if inner.is_some() && !self.options.headers {
            return Err(forbidden("Subscription", filter, "metadata needs headers: true in CONNECT"));
        }
        if self.sids.contains_key(sid) {
            return Ok(());
        }
        let (filter, with_metadata) = (inner.unwrap_or(filter).into(), inner.is_some());
        let terms = Terms { subscriber: Subscriber::Client(self.id), filter, sid: sid.into(), with_metadata };
        if !engine.has_room_for(&terms) {
            return Err(Halt::Refuse("maximum subscriptions exceeded".into()));
        }
        self.sids.insert(sid.into(), engine.subscribe(terms));
        Ok(())
    }

    /// Writes a message in the form that the client asked for, and returns the bytes copied.
    #[inline]
    pub fn write(&mut self, terms: &Terms, message: &Routed<'_>, scratch: &mut Vec<u8>) -> usize {
        let envelope = message.envelope;
        if let Some((batch, index, _)) = message.source.filter(|_| terms.with_metadata) {
            let (sender, seq, time) =
                (batch.sender, batch.first_seq + index as u64, batch.first_time + index as u64);
            let lines = format!("Rumord-Sender: {sender}\r\nRumord-Seq: {seq}\r\nRumord-Time: {time}\r\n");
            return self.write_envelope(&terms.sid, reply::with_headers(&envelope, &lines, scratch), None);
        }
        self.write_envelope(&terms.sid, envelope, message.shared_body.as_ref())
    }

    #[inline]
    fn write_envelope(
        &mut self,
        sid: &[u8],
        mut envelope: Envelope<'_>,
        shared_body: Option<&Bytes>,
    ) -> usize {
        if !self.options.headers {
            (envelope.body, envelope.header_bytes) = (envelope.payload(), 0);
        }
        reply::message(&mut self.output, sid, &envelope, shared_body)
    }

    pub fn send_error(&mut self, text: &str) {
        reply::error(&mut self.output, text);
    }

    pub fn unsubscribe_all(&mut self, shared: &mut Shared) {
        shared.ended.extend(self.sids.drain().map(|(_, key)| key));
    }
}

/// Stock clients report an error that starts like this, and keep their connection.
fn forbidden(action: &str, subject: &[u8], reason: &str) -> Halt {
    Halt::Refuse(format!(
        "Permissions Violation for {action} to {:?}: {reason}",
        String::from_utf8_lossy(subject)
    ))
}
