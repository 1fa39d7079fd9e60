//! Publishing, requests and replies.

use std::{
    future::{self, Future},
    pin::pin,
    time::Duration,
};

use event_listener::Listener;

use super::{handle::Node, outgoing::Outgoing};
use crate::{
    node::{
        base::Error,
        bridge::{Call, Command, Inbox, Message, Pending, Receipt},
    },
    pubsub::{Envelope, MAX_PAYLOAD_BYTES, subject},
};

impl Node {
    /// Publishes up to 1 MiB, and blocks while the cluster or a subscriber of the subject is not keeping up.
    ///
    /// Do not block on the thread that reads a busy subscription: that subscription may be what
    /// the cluster is waiting for.
    pub fn publish(&self, subject: &str, payload: impl AsRef<[u8]>) -> Result<(), Error> {
        let envelope = checked(Envelope::plain(subject.as_bytes(), payload.as_ref()))?;
        while let Some(retry) = self.0.inbox.offer(&envelope, &mut None)? {
            retry.wait();
        }
        Ok(())
    }

    /// Like [`publish`](Self::publish), but gives [`Error::Busy`] instead of blocking.
    pub fn try_publish(&self, subject: &str, payload: impl AsRef<[u8]>) -> Result<(), Error> {
        let envelope = checked(Envelope::plain(subject.as_bytes(), payload.as_ref()))?;
        self.0.inbox.offer(&envelope, &mut None)?.map_or(Ok(()), |_| Err(Error::Busy))
    }

    /// Like [`publish`](Self::publish), on any async runtime. If the future is dropped before it
    /// completes, nothing was published.
    pub async fn publish_async(&self, subject: &str, payload: impl AsRef<[u8]>) -> Result<(), Error> {
        self.enqueue(checked(Envelope::plain(subject.as_bytes(), payload.as_ref()))?, None).await
    }

    /// Publishes a message that may have headers or a reply subject, and returns the [`seq`](Message::seq) that
    /// subscribers will see. Only a message that is passed on within a queue group gets another.
    ///
    /// It waits for the node's thread to learn that, so [`publish`](Self::publish) is faster.
    pub fn send(&self, message: Outgoing) -> Result<u64, Error> {
        pollster::block_on(self.send_async(message))
    }

    /// Like [`send`](Self::send), on any async runtime. If the future is dropped, the message may still be published.
    pub async fn send_async(&self, message: Outgoing) -> Result<u64, Error> {
        let ((body, header_bytes), (seq, promise)) = (message.body()?, Pending::new());
        let reply = message.reply.as_deref().map(check_reply).transpose()?.unwrap_or_default();
        let envelope = Envelope { subject: message.subject.as_bytes(), reply, header_bytes, body: &body };
        self.enqueue(checked(envelope)?, Some(Receipt::Seq(promise))).await?;
        seq.await
    }

    /// Publishes a request, and returns the first answer. The responder may be a NATS client, or use [`reply`](Self::reply).
    ///
    /// It fails with [`Error::NoResponders`] as soon as every member has denied having a subscriber, and with
    /// [`Error::TimedOut`] after `timeout`, which is at most an hour.
    ///
    /// ```
    /// use std::{thread, time::Duration};
    /// use rumord::{Event, Outgoing};
    /// # let mut config = rumord::Config::default();
    /// # config.bind = "127.0.0.1:0".parse()?;
    /// # let node = rumord::Node::start(config)?;
    ///
    /// let (mut questions, responder) = (node.subscribe("time.now")?, node.clone());
    /// thread::spawn(move || {
    ///     while let Ok(event) = questions.recv() {
    ///         if let Event::Message(question) = event {
    ///             responder.reply(&question, "noon").ok();
    ///         }
    ///     }
    /// });
    /// let answer = node.request(Outgoing::new("time.now", ""), Duration::from_secs(60))?;
    /// assert_eq!(answer.payload(), b"noon");
    /// # node.shutdown()?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn request(&self, message: Outgoing, timeout: Duration) -> Result<Message, Error> {
        pollster::block_on(self.request_async(message, timeout))
    }

    /// Like [`request`](Self::request), on any async runtime.
    pub async fn request_async(&self, message: Outgoing, timeout: Duration) -> Result<Message, Error> {
        let ((body, header_bytes), (call, answer)) = (message.body()?, Call::new(timeout));
        let (id, reply) = (call.id, call.reply_subject.clone());
        let envelope = Envelope {
            subject: message.subject.as_bytes(),
            reply: reply.as_bytes(),
            header_bytes,
            body: &body,
        };
        let envelope = checked(envelope)?;
        self.0.inbox.send(Command::Call(call))?;
        let _hang_up = HangUp(&self.0.inbox, id);

        // The time-out comes as an answer from the node's thread, so that is awaited while the request waits for room too.
        let (mut answer, mut queuing) =
            (pin!(answer), pin!(self.enqueue(envelope, Some(Receipt::Watch(id)))));
        let mut is_queued = false;
        future::poll_fn(|context| {
            let answer = answer.as_mut().poll(context);
            if answer.is_pending() && !is_queued {
                is_queued = queuing.as_mut().poll(context)?.is_ready();
            }
            answer
        })
        .await
    }

    /// Answers a request. It is [`Error::Invalid`] if the message has no [`reply`](Message::reply) subject. To answer with
    /// headers, [`send`](Self::send) to that subject.
    pub fn reply(&self, request: &Message, payload: impl AsRef<[u8]>) -> Result<(), Error> {
        self.publish(reply_subject(request)?, payload)
    }

    /// Like [`reply`](Self::reply), on any async runtime.
    pub async fn reply_async(&self, request: &Message, payload: impl AsRef<[u8]>) -> Result<(), Error> {
        self.publish_async(reply_subject(request)?, payload).await
    }

    async fn enqueue(&self, envelope: Envelope<'_>, mut receipt: Option<Receipt>) -> Result<(), Error> {
        while let Some(retry) = self.0.inbox.offer(&envelope, &mut receipt)? {
            retry.await;
        }
        Ok(())
    }
}

/// Frees what the node keeps for a request, however the caller stops waiting.
struct HangUp<'a>(&'a Inbox, u64);

impl Drop for HangUp<'_> {
    fn drop(&mut self) {
        // A node that has stopped keeps nothing.
        let _ = self.0.send(Command::Unsubscribe(self.1));
    }
}

fn reply_subject(request: &Message) -> Result<&str, Error> {
    let no_request = || {
        Error::Invalid(format!(
            "the message on {:?} is no request: it has no reply subject",
            request.subject()
        ))
    };
    request.reply().ok_or_else(no_request)
}

fn check_reply(reply: &str) -> Result<&[u8], Error> {
    checked(Envelope::plain(reply.as_bytes(), &[])).map(|envelope| envelope.subject)
}

#[inline]
fn checked(envelope: Envelope<'_>) -> Result<Envelope<'_>, Error> {
    let fault = match subject::check_subject(envelope.subject) {
        Err(fault) => fault.to_string(),
        Ok(()) if subject::is_system(envelope.subject) => "subjects under $RUMORD. belong to the node".into(),
        Ok(()) if envelope.body.len() > MAX_PAYLOAD_BYTES => {
            format!("{} bytes are above the limit of {MAX_PAYLOAD_BYTES} (1 MiB)", envelope.body.len())
        }
        Ok(()) => return Ok(envelope),
    };
    Err(Error::Invalid(format!("cannot publish to {:?}: {fault}", String::from_utf8_lossy(envelope.subject))))
}
