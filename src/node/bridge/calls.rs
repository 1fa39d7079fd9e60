//! The library's requests, while they wait for their answers. Each has a subscription to a reply subject of its own.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use super::{
    event::{Delivered, Message, MessageSpan},
    names::SenderNames,
    pending::{Pending, Promise, next_id},
};
use crate::{
    node::{base::Error, requests::MAX_TIMEOUT},
    protocol::{Batch, Core, Time},
    pubsub::{
        Hub,
        engine::{Engine, Routed, Source, Subscriber, SubscriptionKey, Terms},
    },
};

pub struct Call {
    pub id: u64,
    pub reply_subject: String,
    timeout: Duration,
    promise: Promise<Message>,
}

impl Call {
    pub fn new(timeout: Duration) -> (Self, Pending<Message>) {
        let ((answer, promise), reply_subject) =
            (Pending::new(), format!("_INBOX.{:032x}", rand::random::<u128>()));
        (Self { id: next_id(), reply_subject, timeout: timeout.min(MAX_TIMEOUT), promise }, answer)
    }
}

struct OpenCall {
    key: SubscriptionKey,
    deadline: Time,
    promise: Promise<Message>,
}

#[derive(Default)]
pub struct Calls {
    open: BTreeMap<u64, OpenCall>,
    deadlines: BTreeSet<(Time, u64)>,
    /// The answers of this turn, by call. `None` means "no responders".
    arrived: Vec<(u64, Option<(Batch, MessageSpan)>)>,
}

impl Calls {
    pub fn add(&mut self, hub: &mut Hub, now: Time, Call { id, reply_subject, timeout, promise }: Call) {
        let (subscriber, filter) = (Subscriber::Library(id), reply_subject.into_bytes().into());
        let (key, _) = hub.subscribe(Terms {
            subscriber,
            filter,
            group: None,
            sid: Arc::default(),
            with_metadata: false,
        });
        self.open.insert(id, OpenCall { key, deadline: now + timeout, promise });
        self.deadlines.insert((now + timeout, id));
    }

    pub fn deadline(&self) -> Time {
        self.deadlines.first().map_or(Time::NEVER, |&(deadline, _)| deadline)
    }

    pub fn write(&mut self, id: u64, message: &Routed<'_>) {
        let answer = |Source { batch, index, bytes, .. }| {
            (batch.clone(), MessageSpan::new(batch, index, bytes, &message.envelope))
        };
        self.arrived.push((id, message.source.map(answer)));
    }

    /// Returns its promise, if the call was open.
    pub(super) fn remove(&mut self, engine: &mut Engine, id: u64) -> Option<Promise<Message>> {
        let OpenCall { key, deadline, promise } = self.open.remove(&id)?;
        self.deadlines.remove(&(deadline, id));
        engine.table.unsubscribe(key);
        Some(promise)
    }

    /// Ends the calls that have their answer, and those whose time is up.
    pub fn flush(&mut self, engine: &mut Engine, now: Time, core: &Core, names: &mut SenderNames) {
        for (id, answer) in std::mem::take(&mut self.arrived) {
            let Some(mut promise) = self.remove(engine, id) else { continue };
            promise.keep(answer.ok_or(Error::NoResponders).map(|(batch, span)| {
                let sender_name = names.of(core, batch.sender);
                Message { delivered: Arc::new(Delivered { batch, sender_name }), span }
            }));
        }
        while let Some(&(_, id)) = self.deadlines.first().filter(|&&(deadline, _)| deadline <= now) {
            self.remove(engine, id).expect("every deadline is an open call's").keep(Err(Error::TimedOut));
        }
    }
}
