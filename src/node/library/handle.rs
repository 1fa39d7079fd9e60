//! The application's handle on a node.

use std::{fmt, net::SocketAddr, num::NonZeroUsize, sync::Arc, time::Duration};

use super::{running::Running, subscription::Subscription};
use crate::{
    input::{self, Host},
    node::{
        base::{Config, Credentials, Error, Token},
        bridge::{Command, Pending},
        cluster::Lookup,
        driver::Driver,
        requests::{Answer, Asker, NodeSnapshot, Question, ReachReport, Request},
    },
    protocol::{Needed, Start, Status},
    wire::{Key, SenderId},
};

/// A handle on a member of a cluster, which runs on a thread of its own and logs through `tracing`.
///
/// A clone is cheap, and is a handle on the same node. Dropping the last one is a [`shutdown`](Self::shutdown), and blocks as
/// long, so async code should call [`shutdown_async`](Self::shutdown_async) first.
#[derive(Clone)]
pub struct Node(pub(super) Arc<Running>);

impl Node {
    /// Opens the sockets and starts to look for the cluster. There is no need to wait for that:
    /// what is published meanwhile is sent once the cluster is found.
    pub fn start(config: Config) -> Result<Self, Error> {
        Self::launch(&config, Box::new(Host::resolve), |_| Ok(())).map(|(node, ())| node)
    }

    /// Starts a node with a subscription that misses nothing from the node's first moment.
    pub fn start_subscribed(config: Config, filter: &str) -> Result<(Self, Subscription), Error> {
        Self::launch(&config, Box::new(Host::resolve), |driver| {
            Subscription::open(driver.intake.inbox(), filter, false)
        })
    }

    /// `prepare` runs before the node's first turn.
    pub(crate) fn launch<T>(
        config: &Config,
        lookup: Lookup,
        prepare: impl FnOnce(&Driver) -> Result<T, Error>,
    ) -> Result<(Self, T), Error> {
        let driver = Driver::new(config, lookup)?;
        let prepared = prepare(&driver)?;
        Ok((Self(Arc::new(Running::spawn(driver, config)?)), prepared))
    }

    /// Succeeds once the node has found its cluster and copied the history, which is at once if it has no seeds. Or fails with
    /// [`Error::NotReady`] and the likely cause after `timeout`, which is at most an hour.
    ///
    /// Nothing needs this, but a program that would rather fail than run alone can ask. A node that is among its own seeds
    /// is an exception: if the others stay silent for ten seconds, it is ready as the first node of a new cluster.
    pub fn ready(&self, timeout: Duration) -> Pending<()> {
        self.ask(Question::Ready, timeout, |answer| matches!(answer, Answer::Done).then_some(()))
    }

    /// The node's name.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// The id under which this run of the node publishes.
    pub fn sender(&self) -> SenderId {
        self.0.sender
    }

    /// The gossip socket's address, with its real port.
    pub fn gossip_addr(&self) -> SocketAddr {
        self.0.addresses.gossip
    }

    /// The client port's address, if it is on.
    pub fn client_addr(&self) -> Option<SocketAddr> {
        self.0.addresses.client
    }

    /// The HTTP port's address, if it is on.
    pub fn http_addr(&self) -> Option<SocketAddr> {
        self.0.addresses.http
    }

    /// Subscribes to all that is delivered from now on and matches `filter`, in which `*` stands
    /// for one token and a final `>` for one or more.
    pub fn subscribe(&self, filter: &str) -> Result<Subscription, Error> {
        Subscription::open(&self.0.inbox, filter, false)
    }

    /// Like [`subscribe`](Self::subscribe), as a member of a queue group: each matching message goes to one of the group's
    /// members in the whole cluster. NATS clients and the library share groups of the same name.
    ///
    /// The subscription comes once the live nodes know of it, or after two seconds. Messages that it leaves unread for a
    /// second go to a member that is free, and those that are unread when it is dropped go to any other.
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
        Subscription::join_group(&self.0.inbox, filter, group)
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
        Subscription::replay(&self.0.inbox, filter, start)
    }

    /// Like [`subscribe`](Self::subscribe), and the application takes part in snapshots: the
    /// subscription yields an [`Event::Snapshot`](crate::Event::Snapshot) at the point in the
    /// deliveries where each one is taken. Of several such subscriptions, only the newest does.
    pub fn subscribe_with_snapshots(&self, filter: &str) -> Result<Subscription, Error> {
        Subscription::open(&self.0.inbox, filter, true)
    }

    /// Succeeds once every live member holds all that was published here so far, synced if it has a disk, and they are a
    /// majority of the cluster. Or fails after `timeout`: with [`Error::Unconfirmed`] if live members lack the messages, and
    /// with [`Error::TooFewHolders`] on the smaller side of a partition, or if the node has not found its cluster.
    pub fn confirm(&self, timeout: Duration) -> Pending<()> {
        let question = Question::Confirm(Needed::Majority, None);
        self.ask(question, timeout, |answer| matches!(answer, Answer::Confirmed(_)).then_some(()))
    }

    /// Like [`confirm`](Self::confirm), and returns how many members hold the messages, this node included. With
    /// `min_copies`, so many do in place of a majority.
    pub fn confirm_copies(&self, min_copies: Option<NonZeroUsize>, timeout: Duration) -> Pending<usize> {
        self.ask(Question::Confirm(min_copies.into(), None), timeout, |answer| {
            if let Answer::Confirmed(holders) = answer { Some(holders) } else { None }
        })
    }

    /// Tells the cluster that these dead members will not return, so that a majority is taken of the others. Be sure that
    /// they are down: if they are only cut off, both sides may then confirm.
    ///
    /// It waits up to `timeout` for one that has just stopped to be taken for dead. If one is running, is a voter or is
    /// unknown, it is [`Error::Invalid`], and none is forgotten.
    pub fn forget(
        &self,
        names: impl IntoIterator<Item = impl Into<String>>,
        timeout: Duration,
    ) -> Pending<()> {
        let question = Question::Forget(names.into_iter().map(Into::into).collect());
        self.ask(question, timeout, |answer| matches!(answer, Answer::Done).then_some(()))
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
        let _ = self.0.inbox.send(Command::Request(Request {
            question,
            timeout,
            asker: Asker::Library(Box::new(tell)),
        }));
        pending
    }

    /// Replaces the cluster keys of a node that was started with some. The first seals, and all open.
    pub fn set_keys(&self, keys: Vec<Key>) -> Result<(), Error> {
        if keys.is_empty() || !self.0.keyed {
            return Err(Error::Invalid(
                "keys can be replaced, but turning them on or off takes a restart".into(),
            ));
        }
        self.0.inbox.send(Command::Keys(keys))
    }

    /// Replaces the seeds, each a `HOST[:PORT]`. The node calls new ones even if it has a cluster, so this can join two
    /// clusters that have the same name, order and key.
    pub fn set_seeds(&self, seeds: impl IntoIterator<Item = impl AsRef<str>>) -> Result<(), Error> {
        let lists = seeds.into_iter().map(|seed| input::parse_hosts(seed.as_ref()));
        let lists: Vec<_> =
            Result::from_iter(lists).map_err(|fault| Error::Invalid(format!("the seed {fault}")))?;
        self.0.inbox.send(Command::Join(lists.concat()))
    }

    /// Reads the users file and the TLS files again. If one is bad, all stays as it was.
    ///
    /// Connections whose password or authority has gone are closed. A renewal of the certificates
    /// needs no call, since the node looks at the TLS files every second.
    pub fn reload_credentials(&self) -> Result<(), Error> {
        self.reload_credentials_with(self.0.config.token.clone())
    }

    pub(crate) fn reload_credentials_with(&self, token: Option<Token>) -> Result<(), Error> {
        let config = Config { token, ..self.0.config.clone() };
        let credentials = Credentials::load(&config)?;
        self.0.inbox.send(Command::Credentials(credentials))
    }

    /// Stops the node, for all its handles.
    ///
    /// It stops accepting, sends NATS clients to other nodes, hands over what was accepted, says goodbye and waits for the
    /// node to end, all within eight seconds, or twelve if NATS clients have been paused for long. It fails if accepted
    /// messages never left the node; to learn whether they reached everyone, [`confirm`](Self::confirm) first.
    pub fn shutdown(&self) -> Result<(), Error> {
        self.begin_shutdown(None);
        self.wait()
    }

    /// Like [`shutdown`](Self::shutdown), on any async runtime. Once polled, the node stops even if the future is dropped.
    pub async fn shutdown_async(&self) -> Result<(), Error> {
        self.begin_shutdown(None);
        self.wait_async().await
    }

    /// `grace` is how long clients have to move, if not the usual time.
    pub(crate) fn begin_shutdown(&self, grace: Option<Duration>) {
        self.0.stop(grace);
    }

    /// Blocks until the node has ended. If it failed, the first caller gets the cause, and later ones its text in an [`Error::Failed`].
    pub fn wait(&self) -> Result<(), Error> {
        self.0.join()
    }

    /// Like [`wait`](Self::wait), on any async runtime.
    pub async fn wait_async(&self) -> Result<(), Error> {
        self.0.ended().await;
        self.wait()
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Node")
            .field("name", &self.0.name)
            .field("sender", &self.0.sender)
            .finish_non_exhaustive()
    }
}
