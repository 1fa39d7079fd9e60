//! The application's handle on a node.

use std::{
    fmt, future,
    net::SocketAddr,
    sync::{Arc, Mutex},
    task::Poll,
    thread::{self, JoinHandle},
    time::Duration,
};

use super::subscription::Subscription;
use crate::{
    input::{self, Host},
    node::{
        base::{Config, Credentials, Error},
        bridge::{Command, Inbox, Pending, block_on, lock},
        cluster::Lookup,
        driver::Driver,
        requests::{Addresses, Answer, Asker, NodeSnapshot, Question, ReachReport, Request},
    },
    protocol::{Start, Status},
    pubsub::{Envelope, MAX_PAYLOAD_BYTES, subject},
    wire::{Key, SenderId},
};

/// How long NATS clients have to move to another node by themselves, before a shutdown closes them.
const LAME_DUCK_TIME: Duration = Duration::from_secs(2);

/// A member of a cluster, running on a thread of its own.
///
/// Share it between threads by reference or in an [`Arc`]. Dropping it is a
/// [`shutdown`](Self::shutdown), and blocks as long. It logs through `tracing`.
pub struct Node {
    name: String,
    sender: SenderId,
    addresses: Addresses,
    keyed: bool,
    /// Without its keys. It names the files of the client port.
    config: Box<Config>,
    inbox: Arc<Inbox>,
    thread: Mutex<Option<JoinHandle<Result<(), Error>>>>,
}

impl Node {
    /// Opens the sockets and starts to look for the cluster. There is no need to wait for that:
    /// what is published meanwhile is sent once the cluster is found.
    pub fn start(config: Config) -> Result<Self, Error> {
        Self::start_with_lookup(&config, Box::new(Host::resolve))
    }

    /// Starts a node with a subscription that misses nothing from the node's first moment.
    pub fn start_subscribed(config: Config, filter: &str) -> Result<(Self, Subscription), Error> {
        let driver = Driver::new(&config, Box::new(Host::resolve))?;
        let subscription = Subscription::open(driver.intake.inbox(), filter, false)?;
        Ok((Self::spawn(driver, &config)?, subscription))
    }

    pub(crate) fn start_with_lookup(config: &Config, lookup: Lookup) -> Result<Self, Error> {
        Self::spawn(Driver::new(config, lookup)?, config)
    }

    fn spawn(driver: Driver, config: &Config) -> Result<Self, Error> {
        let (name, sender, addresses) = (driver.name.clone(), driver.core.id(), driver.addresses);
        let inbox = Arc::clone(driver.intake.inbox());
        let thread = thread::Builder::new().name("rumord".into()).spawn(|| driver.run());
        Ok(Self {
            thread: Mutex::new(Some(thread.map_err(Error::io("cannot start a thread"))?)),
            keyed: !config.keys.is_empty(),
            config: Box::new(Config { keys: Vec::new(), ..config.clone() }),
            name,
            sender,
            addresses,
            inbox,
        })
    }

    /// The node's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The id under which this run of the node publishes.
    pub fn sender(&self) -> SenderId {
        self.sender
    }

    /// The gossip socket's address, with its real port.
    pub fn gossip_addr(&self) -> SocketAddr {
        self.addresses.gossip
    }

    /// The client port's address, if it is on.
    pub fn client_addr(&self) -> Option<SocketAddr> {
        self.addresses.client
    }

    /// The HTTP port's address, if it is on.
    pub fn http_addr(&self) -> Option<SocketAddr> {
        self.addresses.http
    }

    /// Publishes up to 1 MiB, and blocks while the cluster or a subscriber of the subject is not keeping up.
    ///
    /// Do not block on the thread that reads a busy subscription: that subscription may be what
    /// the cluster is waiting for.
    pub fn publish(&self, subject: &str, payload: impl AsRef<[u8]>) -> Result<(), Error> {
        let envelope = Self::envelope(subject, payload.as_ref())?;
        block_on(|waker| self.inbox.poll_publish(&envelope, Some(waker)))
    }

    /// Like [`publish`](Self::publish), but gives [`Error::Busy`] instead of blocking.
    pub fn try_publish(&self, subject: &str, payload: impl AsRef<[u8]>) -> Result<(), Error> {
        match self.inbox.poll_publish(&Self::envelope(subject, payload.as_ref())?, None) {
            Poll::Ready(outcome) => outcome,
            Poll::Pending => Err(Error::Busy),
        }
    }

    /// Like [`publish`](Self::publish), on any async runtime. If the future is dropped before it
    /// completes, nothing was published.
    pub async fn publish_async(&self, subject: &str, payload: impl AsRef<[u8]>) -> Result<(), Error> {
        let envelope = Self::envelope(subject, payload.as_ref())?;
        future::poll_fn(|context| self.inbox.poll_publish(&envelope, Some(context.waker()))).await
    }

    fn envelope<'a>(subject: &'a str, payload: &'a [u8]) -> Result<Envelope<'a>, Error> {
        let fault = match subject::check_subject(subject.as_bytes()) {
            Err(fault) => fault.to_string(),
            Ok(()) if subject::is_system(subject.as_bytes()) => {
                "subjects under $RUMORD. belong to the node".into()
            }
            Ok(()) if payload.len() > MAX_PAYLOAD_BYTES => {
                format!("{} bytes are above the limit of {MAX_PAYLOAD_BYTES} (1 MiB)", payload.len())
            }

            Ok(()) => return Ok(Envelope::plain(subject.as_bytes(), payload)),
        };
        Err(Error::Invalid(format!("cannot publish to {subject:?}: {fault}")))
    }

    /// Subscribes to all that is delivered from now on and matches `filter`, in which `*` stands
    /// for one token and a final `>` for one or more.
    pub fn subscribe(&self, filter: &str) -> Result<Subscription, Error> {
        Subscription::open(&self.inbox, filter, false)
    }

    /// Like [`subscribe`](Self::subscribe), as a member of a queue group: each matching message goes to one of the group's
    /// members in the whole cluster. NATS clients and the library share groups of the same name.
    ///
    /// The subscription comes once the live nodes know of it, or after two seconds.
    ///
    /// ```
    /// # let mut config = rumord::Config::default();
    /// # config.bind = "127.0.0.1:0".parse()?;
    /// # let node = rumord::Node::start(config)?;
    /// let mut jobs = node.queue_subscribe("jobs.*", "workers").wait()?;
    /// node.publish("jobs.resize", "cat.png")?;
    /// assert!(matches!(jobs.recv()?, rumord::Event::Message(job) if job.payload() == b"cat.png"));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn queue_subscribe(&self, filter: &str, group: &str) -> Pending<Subscription> {
        Subscription::join_group(&self.inbox, filter, group)
    }

    /// Reads the history from `start` on, and goes on with new messages. The subscription has a
    /// [`cursor`](Subscription::cursor), with which any node of the cluster goes on from the same place.
    ///
    /// It slows no publisher, however slowly it is read. What no node has any more by then is an [`Event::Gap`](crate::Event::Gap).
    /// It yields no changes of membership. A node that has just started takes a moment to find the first place.
    ///
    /// ```
    /// use rumord::{Event, Start};
    /// # let mut config = rumord::Config::default();
    /// # config.bind = "127.0.0.1:0".parse()?;
    /// # let node = rumord::Node::start(config)?;
    ///
    /// let cursor = node.subscribe_from("orders.*", Start::Now).wait()?.cursor().unwrap();
    /// node.publish("orders.new", "while nobody listened")?;
    ///
    /// let mut orders = node.subscribe_from("orders.*", Start::After(cursor)).wait()?;
    /// assert!(matches!(orders.recv()?, Event::Message(order) if order.payload() == b"while nobody listened"));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn subscribe_from(&self, filter: &str, start: Start) -> Pending<Subscription> {
        Subscription::replay(&self.inbox, filter, start)
    }

    /// Like [`subscribe`](Self::subscribe), and the application takes part in snapshots: the
    /// subscription yields an [`Event::Snapshot`](crate::Event::Snapshot) at the point in the
    /// deliveries where each one is taken. Of several such subscriptions, only the newest does.
    pub fn subscribe_with_snapshots(&self, filter: &str) -> Result<Subscription, Error> {
        Subscription::open(&self.inbox, filter, true)
    }

    /// Succeeds once every live member holds all that was published here so far, synced if it has a disk. Or fails with
    /// [`Error::Unconfirmed`] after `timeout`.
    pub fn confirm(&self, timeout: Duration) -> Pending<()> {
        self.ask(Question::Confirm, timeout, |answer| matches!(answer, Answer::Confirmed).then_some(()))
    }

    /// Takes a consistent snapshot of the cluster, without pausing it.
    ///
    /// It needs an answer from this node's own snapshot subscription too, so do not wait for it
    /// on the thread that reads that one.
    pub fn snapshot(&self, timeout: Duration) -> Pending<Vec<NodeSnapshot>> {
        self.ask(Question::Snapshot, timeout, |answer| {
            if let Answer::Snapshot(parts) = answer { Some(parts) } else { None }
        })
    }

    /// The node's view of itself and its cluster.
    pub fn status(&self) -> Pending<Status> {
        self.ask(Question::Status, Duration::ZERO, |answer| {
            if let Answer::Status(report) = answer { Some(report.status) } else { None }
        })
    }

    /// The node's metrics, in Prometheus's text format.
    pub fn metrics(&self) -> Pending<String> {
        self.ask(Question::Metrics, Duration::ZERO, |answer| {
            if let Answer::Metrics(text) = answer { Some(text) } else { None }
        })
    }

    pub(crate) fn reach(&self, probes: usize, interval: Duration, timeout: Duration) -> Pending<ReachReport> {
        self.ask(Question::Reach { probes, interval }, timeout, |answer| {
            if let Answer::Reach(report) = answer { Some(*report) } else { None }
        })
    }

    fn ask<T: Send + 'static>(
        &self,
        question: Question,
        timeout: Duration,
        pick: fn(Answer) -> Option<T>,
    ) -> Pending<T> {
        let (pending, mut promise) = Pending::new();
        let tell = move |answer: Result<Answer, Error>| {
            promise.keep(answer.map(|answer| pick(answer).expect("an answer is of its question's kind")));
        };
        // If the node has stopped, the promise is dropped and says so.
        let _ = self.inbox.send(Command::Request(Request {
            question,
            timeout,
            asker: Asker::Library(Box::new(tell)),
        }));
        pending
    }

    /// Replaces the cluster keys of a node that was started with some. The first seals, and all open.
    pub fn set_keys(&self, keys: Vec<Key>) -> Result<(), Error> {
        if keys.is_empty() || !self.keyed {
            return Err(Error::Invalid(
                "keys can be replaced, but turning them on or off takes a restart".into(),
            ));
        }
        self.inbox.send(Command::Keys(keys))
    }

    /// Replaces the seeds, each a `HOST[:PORT]`. The node calls new ones even if it has a cluster, so this can join two
    /// clusters that have the same name, order and key.
    pub fn set_seeds(&self, seeds: impl IntoIterator<Item = impl AsRef<str>>) -> Result<(), Error> {
        let lists = seeds.into_iter().map(|seed| input::parse_hosts(seed.as_ref()));
        let lists: Vec<_> =
            Result::from_iter(lists).map_err(|fault| Error::Invalid(format!("the seed {fault}")))?;
        self.inbox.send(Command::Join(lists.concat()))
    }

    /// Reads the users file and the TLS files again. If one is bad, all stays as it was.
    ///
    /// Connections whose password has gone are closed. The new certificates hold for new connections.
    pub fn reload_credentials(&self) -> Result<(), Error> {
        self.inbox.send(Command::Credentials(Credentials::load(&self.config)?))
    }

    /// Stops accepting, sends NATS clients to other nodes, hands over what was accepted, says goodbye and waits for the
    /// node to end, all within eight seconds. It fails if accepted messages never left the node; to learn whether
    /// they reached everyone, [`confirm`](Self::confirm) first.
    pub fn shutdown(&self) -> Result<(), Error> {
        self.begin_shutdown(None);
        self.wait()
    }

    /// `grace` is how long clients have to move, if not the usual time.
    pub(crate) fn begin_shutdown(&self, grace: Option<Duration>) {
        // It may have stopped already.
        let _ = self.inbox.send(Command::Stop(grace.unwrap_or(LAME_DUCK_TIME)));
    }

    /// Blocks until the node has ended. If it failed, the first caller gets the cause.
    pub fn wait(&self) -> Result<(), Error> {
        let mut thread = lock(&self.thread);
        let outcome = thread.take().map_or(Ok(Ok(())), JoinHandle::join);
        outcome.unwrap_or_else(|_| {
            Err(Error::Failed("the node's thread panicked; please report this as a bug".into()))
        })
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        if let Err(error) = self.shutdown() {
            tracing::error!("{error}");
        }
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Node").field("name", &self.name).field("sender", &self.sender).finish_non_exhaustive()
    }
}
