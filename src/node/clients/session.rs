//! What one client's operations mean.
//!
//! Stock clients close for good on an `-ERR`, unless it is one of a few that they know. So where a stock server would
//! carry on, a refusal here begins with `Permissions Violation`, which they report and survive.

use std::{collections::HashMap, sync::Arc, time::Duration};

use super::{
    kind::FilterKind, overflow::Overflow, services::parse_start, shared::PortState, workers::ClientWorker,
};
use crate::{
    node::{
        base::{Login, MAX_BCRYPT_BYTES},
        requests::{Publishing, Question, ReplyTo},
    },
    protocol::{Core, Now, Refusal, Start, Time},
    pubsub::{
        Ack, Backlog, Connect, Envelope, Hub, Op, Receipt, Revision,
        engine::{ClientId, Subscriber, SubscriptionKey, Terms},
        subject::{self, START, SYSTEM_PREFIX, SubjectError},
    },
    wire::Group,
};

pub const UNAUTHORIZED: &str = "Authorization Violation";

/// The overflow is released at the pace at which a socket is read.
const RELEASE_BYTES_PER_TURN: usize = 128 << 10;

/// What a connection's input waits for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum InputWait {
    /// Bytes from the client.
    Socket,
    /// Only its next turn.
    Turn,
    /// Room in the core.
    Core,
    /// A subscriber of the subject that it publishes to, which may be one of its own.
    Subscriber { is_own: bool },
    /// The other nodes, to hear of its subscriptions.
    Members,
    /// Its durable subscriptions, to have their places and be saved.
    Disk,
    /// The check of its password, or a thread for that.
    Login,
    /// Memory, for its input or its output.
    Memory,
}

impl InputWait {
    /// Whether it is the node that holds the input up.
    pub fn is_for_node(self) -> bool {
        !matches!(self, Self::Socket | Self::Turn)
    }
}

/// Why an operation was not carried out.
pub enum Halt {
    /// Offer the operation again.
    Wait(InputWait),
    /// The client is told, and the connection goes on.
    Refuse(String),
    /// The client is told, and the connection ends.
    Close(&'static str),
}

/// The parts of the node that operations act on.
pub struct NodeParts<'a> {
    pub core: &'a mut Core,
    pub hub: &'a mut Hub,
    pub now: Now,
}

#[derive(Default)]
pub struct Session {
    pub id: ClientId,
    pub options: Connect,
    pub login: Login,
    pub authorized: bool,
    pub backlog: Backlog,
    pub worker: ClientWorker,
    pub overflow: Overflow,
    /// Whether what it publishes goes to `overflow`.
    pub is_overflowing: bool,
    /// The keys of its subscriptions, by the client's names for them.
    pub sids: HashMap<Arc<[u8]>, SubscriptionKey>,
    /// Set once the node has stopped writing to it. What it publishes is still taken.
    pub is_dismissed: bool,
    publishing: Publishing,
    /// The number of the latest `INFO` that it has had.
    info_number: u64,
    /// Until its first `PONG`, a stock client expects nothing else.
    has_had_pong: bool,
    /// The revision of its subscriptions that the other nodes must know of before the next `PONG`.
    unconfirmed: Option<Revision>,
    has_unsaved_durable: bool,
    /// Where its next subscription to the history starts, if it has said, or what was wrong with that.
    start: Option<Result<(Start, bool), String>>,
}

impl Session {
    pub fn new(id: ClientId, is_tls: bool, shared: &PortState) -> Self {
        Self {
            id,
            authorized: !shared.logins.accounts.needs_login(),
            // Some clients do not trust the `connect_urls` of a greeting that came before TLS, and get them again.
            info_number: if is_tls { 0 } else { shared.update.0 },
            ..Self::default()
        }
    }

    #[inline]
    pub fn handle(&mut self, op: Op, shared: &mut PortState, parts: &mut NodeParts<'_>) -> Result<(), Halt> {
        if matches!(op, Op::Connect(_)) {
            self.publishing.older = parts.core.counters().published;
        }
        match op {
            Op::Connect(options) => self.connect(options, shared, parts.now.time)?,
            _ if !self.authorized => return Err(Halt::Close(UNAUTHORIZED)),
            Op::Publish(envelope) => self.publish(envelope, shared, parts)?,
            _ if self.is_dismissed => {}
            Op::Subscribe { filter, queue, sid } => self.subscribe(filter, queue, sid, shared, parts)?,
            Op::Unsubscribe { sid, after } => {
                let (table, key) = (&mut parts.hub.engine.table, self.sids.get(sid).copied());
                self.worker.has_limit |= after > 0 && key.is_some_and(|key| table.terms(key).group.is_some());
                if key.is_some_and(|key| table.limit(key, after)) {
                    self.sids.remove(sid);
                }
            }
            Op::Ping => return self.ping(shared, parts),
            Op::Pong => {
                self.worker.note_pong();
                return Ok(());
            }
        }
        if self.options.verbose && !self.is_dismissed {
            self.backlog.send(b"+OK\r\n");
        }
        Ok(())
    }

    fn connect(&mut self, mut options: Connect, shared: &mut PortState, now: Time) -> Result<(), Halt> {
        let login = Login::new(options.auth_token.take(), options.user.take(), options.pass.take());
        self.authorized = shared.logins.judge(&login).ok_or(Halt::Wait(InputWait::Login))?;
        if !self.authorized
            && shared.logins.accounts.is_beyond_bcrypt(&login)
            && shared.complaints.allows(now, 10)
        {
            tracing::warn!(
                "a client's secret fits no bcrypt hash if it has a NUL or over {MAX_BCRYPT_BYTES} bytes"
            );
        }
        self.login = login;
        self.backlog.takes_headers = options.headers;
        self.backlog.needs_plain_headers = &*options.lang == "java";
        self.options = options;
        if !self.authorized {
            Err(Halt::Close(UNAUTHORIZED))
        } else if self.options.no_responders && !self.options.headers {
            Err(Halt::Close("no responders requires headers support"))
        } else {
            Ok(())
        }
    }

    fn ping(&mut self, shared: &PortState, parts: &mut NodeParts<'_>) -> Result<(), Halt> {
        self.await_subscriptions(parts.hub)?;
        self.has_unsaved_durable =
            self.has_unsaved_durable && !parts.hub.replayer.durables.are_safe(parts.core);
        if self.has_unsaved_durable {
            return Err(Halt::Wait(InputWait::Disk));
        }
        self.has_had_pong = true;
        self.backlog.send(b"PONG\r\n");
        self.update_info(shared);
        Ok(())
    }

    fn await_subscriptions(&mut self, hub: &mut Hub) -> Result<(), Halt> {
        self.unconfirmed.take_if(|revision| hub.is_in_force(*revision));
        if self.unconfirmed.is_some() { Err(Halt::Wait(InputWait::Members)) } else { Ok(()) }
    }

    /// Whether it understands an `INFO` in the middle of a connection.
    pub fn takes_updates(&self) -> bool {
        self.options.protocol >= 1
    }

    /// Sends the latest `INFO`, if it has not had that.
    pub fn update_info(&mut self, shared: &PortState) {
        let (number, line) = &shared.update;
        if self.takes_updates() && self.has_had_pong && !self.is_dismissed && self.info_number != *number {
            self.info_number = *number;
            self.backlog.send(line.as_bytes());
        }
    }

    #[inline]
    fn publish(
        &mut self,
        envelope: Envelope,
        shared: &mut PortState,
        parts: &mut NodeParts<'_>,
    ) -> Result<(), Halt> {
        let hub = &mut *parts.hub;
        if envelope.header_bytes > 0 && !self.options.headers {
            return Err(Halt::Close("message headers not supported"));
        }
        if let Err(fault) = subject::check_subject(envelope.subject).and(subject::check_word(envelope.reply))
        {
            return Err(match self.options.pedantic && fault != SubjectError::Character {
                true => Halt::Refuse("Invalid Publish Subject".into()),
                false => forbidden("Publish", envelope.subject, &format!("Invalid Publish Subject: {fault}")),
            });
        }
        if let Some(service) = envelope.subject.strip_prefix(SYSTEM_PREFIX.as_bytes()) {
            if let Some(ack) = Ack::parse(envelope.subject) {
                self.acknowledge(ack, &envelope, shared, hub);
                return Ok(());
            }
            if let Some(receipt) = Receipt::parse(envelope.subject) {
                hub.replayer.note_answer(receipt);
                return Ok(());
            }
            if envelope.subject == START.as_bytes() {
                self.start = Some(parse_start(envelope.payload()));
                return Ok(());
            }
            // Some clients cannot wait for a PONG, and ask the node something instead.
            if self.unconfirmed > Some(Revision::default()) {
                self.await_subscriptions(hub)?;
            }
            return self.request(service, &envelope, shared);
        }
        self.publishing.own += 1;
        if self.is_overflowing {
            self.overflow.push(&envelope, &mut shared.overflow);
            return Ok(());
        }
        self.hand_over(&envelope, shared, parts)
    }

    /// Gives the core one turn's share of the overflow. Returns how many bytes that was, and what the rest waits for.
    pub fn release(&mut self, shared: &mut PortState, parts: &mut NodeParts<'_>) -> (usize, InputWait) {
        let mut released = 0;
        while let Some(envelope) = self.overflow.first().filter(|_| released < RELEASE_BYTES_PER_TURN) {
            match self.hand_over(&envelope, shared, parts) {
                Err(Halt::Wait(wait)) => return (released, wait),
                Err(Halt::Refuse(text)) => self.backlog.send_error(&text),
                Ok(()) | Err(Halt::Close(_)) => {}
            }
            released += self.overflow.pop(&mut shared.overflow);
        }
        (released, InputWait::Turn)
    }

    #[inline]
    fn hand_over(
        &self,
        envelope: &Envelope,
        shared: &PortState,
        parts: &mut NodeParts<'_>,
    ) -> Result<(), Halt> {
        let NodeParts { core, hub, now } = parts;
        // What has been accepted must leave before the node does.
        let is_last_chance = shared.is_stopping && !self.overflow.is_empty();
        if hub.pauses().holds_back(envelope.subject) && !is_last_chance {
            let is_own = hub.engine.table.is_paused_for(Subscriber::Client(self.id), envelope.subject);
            return Err(Halt::Wait(InputWait::Subscriber { is_own }));
        }
        if self.id.serial >= shared.first_barred {
            return Err(Halt::Wait(InputWait::Core));
        }
        let seq = hub.publish(core, *now, envelope).map_err(|refusal| match refusal {
            Refusal::Busy | Refusal::Leaving => Halt::Wait(InputWait::Core),
            refusal => forbidden("Publish", envelope.subject, &refusal.to_string()),
        })?;
        if !self.options.echo {
            hub.engine.mute(seq, self.id);
        }
        if self.options.no_responders
            && !envelope.reply.is_empty()
            && subject::check_subject(envelope.reply).is_ok()
        {
            hub.watch_request(now.time, seq, Subscriber::Client(self.id), envelope.reply);
        }
        Ok(())
    }

    fn acknowledge(&self, ack: Ack<'_>, envelope: &Envelope, shared: &mut PortState, hub: &mut Hub) {
        // That is how the stock clients' JetStream calls say "not done".
        if !matches!(envelope.payload().first_chunk(), Some(b"-NAK" | b"+WPI")) {
            hub.replayer.durables.acknowledge(ack);
        }
        if subject::check_subject(envelope.reply).is_ok() {
            let to = ReplyTo { client: self.id, subject: envelope.reply.into() };
            shared.requests.push((to, Ok((Question::Acknowledged, Duration::ZERO))));
        }
    }

    fn request(&self, service: &[u8], envelope: &Envelope, shared: &mut PortState) -> Result<(), Halt> {
        match Question::parse(service, envelope.payload(), self.publishing) {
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
        shared: &mut PortState,
        NodeParts { core, hub, now }: &mut NodeParts<'_>,
    ) -> Result<(), Halt> {
        let refuse = |reason: &str| forbidden("Subscription", filter, reason);
        match subject::check_filter(filter).and(subject::check_word(sid)) {
            Err(fault @ SubjectError::Character) => return Err(refuse(&format!("Invalid Subject: {fault}"))),
            Err(_) => return Err(Halt::Refuse("Invalid Subject".into())),
            Ok(()) => {}
        }
        let (kind, inner) = FilterKind::of(filter).map_err(refuse)?;
        kind.check(inner, queue.is_some(), self.options.headers).map_err(refuse)?;
        if self.sids.contains_key(sid) {
            return Ok(());
        }
        let terms = Terms {
            subscriber: Subscriber::Client(self.id),
            filter: inner.into(),
            group: queue.map(Group::named),
            sid: sid.into(),
            with_metadata: kind == FilterKind::WithMetadata,
        };
        if !(hub.engine.table.has_room_for(&terms) && hub.has_room_for_group(&terms)) {
            return Err(refuse("maximum subscriptions exceeded"));
        }
        let sid = Arc::clone(&terms.sid);
        let subscribed = match kind {
            FilterKind::Plain | FilterKind::WithMetadata => {
                let (key, revision) = hub.subscribe(terms);
                self.unconfirmed = self.unconfirmed.max(Some(revision));
                Ok(key)
            }
            FilterKind::History => {
                let start = self
                    .start
                    .take()
                    .unwrap_or_else(|| Err(format!("publish to {START} first, to say where to start")));
                start.and_then(|(start, has_window)| {
                    hub.replayer.subscribe((core, *now, &mut hub.engine), terms, start, has_window)
                })
            }
            FilterKind::Durable(name) => {
                // Its last reader may have gone in this very turn.
                shared.unsubscribe_ended(&mut hub.engine);
                self.has_unsaved_durable = true;
                hub.replayer.subscribe_durably((core, *now, &mut hub.engine), terms, name)
            }
        };
        self.sids.insert(sid, subscribed.map_err(|reason| refuse(&reason))?);
        Ok(())
    }

    pub fn unsubscribe_all(&mut self, shared: &mut PortState) {
        shared.ended.extend(self.sids.drain().map(|(_, key)| key));
    }
}

fn forbidden(action: &str, subject: &[u8], reason: &str) -> Halt {
    Halt::Refuse(format!(
        "Permissions Violation for {action} to {:?}: {reason}",
        String::from_utf8_lossy(subject)
    ))
}
