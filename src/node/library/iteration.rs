//! A subscription as a `Stream`, and as an `Iterator`.
//!
//! One type cannot be both, since `.next()` would then be ambiguous wherever `StreamExt` is in scope. So the iterators are
//! types of their own, as for the channels of the standard library.

use std::{
    iter::FusedIterator,
    pin::Pin,
    task::{Context, Poll},
};

use futures_core::{FusedStream, Stream};

use super::subscription::Subscription;
use crate::node::{base::Error, bridge::Event};

impl Subscription {
    /// Waits for one event after another. It ends when the node has stopped, or after an [`Error::SlowConsumer`].
    ///
    /// ```
    /// # let mut config = rumord::Config::default();
    /// # config.bind = "127.0.0.1:0".parse()?;
    /// let (node, mut news) = rumord::Node::start_subscribed(config, "news")?;
    /// node.publish("news", "first")?;
    /// node.shutdown()?;
    /// for event in news.iter() {
    ///     println!("{:?}", event?);
    /// }
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn iter(&mut self) -> Iter<'_> {
        Iter(self)
    }

    /// The node's end is no error here, and any other is given once.
    fn item_of(&mut self, outcome: Result<Event, Error>) -> Option<Result<Event, Error>> {
        let had_ended = std::mem::replace(&mut self.has_ended, outcome.is_err());
        (!had_ended && !matches!(outcome, Err(Error::Stopped))).then_some(outcome)
    }
}

/// It ends when the node has stopped, or after an [`Error::SlowConsumer`].
impl Stream for Subscription {
    type Item = Result<Event, Error>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.poll_event(context).map(|outcome| self.item_of(outcome))
    }
}

impl FusedStream for Subscription {
    fn is_terminated(&self) -> bool {
        self.has_ended
    }
}

/// The events of a borrowed subscription: see [`Subscription::iter`].
#[derive(Debug)]
pub struct Iter<'a>(&'a mut Subscription);

impl Iterator for Iter<'_> {
    type Item = Result<Event, Error>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let outcome = self.0.recv();
        self.0.item_of(outcome)
    }
}

impl FusedIterator for Iter<'_> {}

impl<'a> IntoIterator for &'a mut Subscription {
    type Item = Result<Event, Error>;
    type IntoIter = Iter<'a>;

    fn into_iter(self) -> Iter<'a> {
        self.iter()
    }
}

/// The events of an owned subscription: see [`Subscription::iter`].
#[derive(Debug)]
pub struct IntoIter(Subscription);

impl Iterator for IntoIter {
    type Item = Result<Event, Error>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.0.iter().next()
    }
}

impl FusedIterator for IntoIter {}

impl IntoIterator for Subscription {
    type Item = Result<Event, Error>;
    type IntoIter = IntoIter;

    fn into_iter(self) -> IntoIter {
        IntoIter(self)
    }
}
