//! An answer from the event loop, which a thread can wait for and async code can await.

use std::{
    fmt,
    future::Future,
    pin::Pin,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    task::{Context, Poll, Waker},
};

use crate::{node::base::Error, sync::lock};

/// A unique number for a subscription or a request.
pub(crate) fn next_id() -> u64 {
    static NEXT_ID: AtomicU64 = AtomicU64::new(0);
    NEXT_ID.fetch_add(1, Relaxed)
}

struct Slot<T> {
    answer: Option<Result<T, Error>>,
    waker: Option<Waker>,
}

/// The answer to a request that is under way. [`wait`](Self::wait) for it, or `.await` it.
#[must_use = "the request runs anyway, but its answer is lost"]
pub struct Pending<T>(Arc<Mutex<Slot<T>>>);

/// The other end of a [`Pending`]. If it is dropped without an answer, it answers [`Error::Stopped`].
pub(crate) struct Promise<T>(Option<Arc<Mutex<Slot<T>>>>);

impl<T> Pending<T> {
    pub(crate) fn new() -> (Self, Promise<T>) {
        let slot = Arc::new(Mutex::new(Slot { answer: None, waker: None }));
        (Self(Arc::clone(&slot)), Promise(Some(slot)))
    }

    /// Blocks this thread until the answer is there.
    pub fn wait(self) -> Result<T, Error> {
        pollster::block_on(self)
    }
}

impl<T> Future for Pending<T> {
    type Output = Result<T, Error>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let mut slot = lock(&self.0);
        slot.waker = Some(context.waker().clone());
        slot.answer.take().map_or(Poll::Pending, Poll::Ready)
    }
}

impl<T> fmt::Debug for Pending<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Pending(..)")
    }
}

impl<T> Promise<T> {
    pub(crate) fn keep(&mut self, answer: Result<T, Error>) {
        let Some(shared) = self.0.take() else { return };
        let mut slot = lock(&shared);
        slot.answer = Some(answer);
        let waker = slot.waker.take();
        drop(slot);
        waker.into_iter().for_each(Waker::wake);
    }
}

impl<T> Drop for Promise<T> {
    fn drop(&mut self) {
        self.keep(Err(Error::Stopped));
    }
}
