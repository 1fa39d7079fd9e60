//! Waiting, for threads and for async code alike: everything is a future, and a thread parks on it.

use std::{
    fmt,
    future::Future,
    pin::Pin,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    task::{Context, Poll, Wake, Waker},
    thread::{self, Thread},
    time::Instant,
};

use crate::node::base::Error;

/// Locks, also after a panic elsewhere: all that we guard is valid between any two statements.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A number for a subscription, a request or a waiting task, which no other has.
pub(crate) fn next_id() -> u64 {
    static NEXT_ID: AtomicU64 = AtomicU64::new(0);
    NEXT_ID.fetch_add(1, Relaxed)
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

fn thread_waker() -> Waker {
    Waker::from(Arc::new(Unpark(thread::current())))
}

thread_local!(static WAKER: Waker = thread_waker());

/// Polls on this thread until there is a result, or the deadline has passed.
pub(crate) fn block_until<T>(
    deadline: Option<Instant>,
    mut poll: impl FnMut(&Waker) -> Poll<T>,
) -> Option<T> {
    loop {
        if let Poll::Ready(result) = WAKER.try_with(&mut poll).unwrap_or_else(|_| poll(&thread_waker())) {
            return Some(result);
        }
        match deadline {
            Some(deadline) => thread::park_timeout(deadline.checked_duration_since(Instant::now())?),
            None => thread::park(),
        }
    }
}

/// Polls on this thread until there is a result.
pub(crate) fn block_on<T>(poll: impl FnMut(&Waker) -> Poll<T>) -> T {
    block_until(None, poll).expect("only a deadline ends the wait early")
}

struct Slot<T> {
    answer: Option<Result<T, Error>>,
    waker: Option<Waker>,
}

/// The answer to a request that is under way. [`wait`](Self::wait) for it, or `.await` it.
#[must_use = "the request runs anyway, but its answer is lost"]
pub struct Pending<T>(Arc<Mutex<Slot<T>>>);

/// The other end of a [`Pending`]. Dropped unkept, it answers [`Error::Stopped`].
pub(crate) struct Promise<T>(Option<Arc<Mutex<Slot<T>>>>);

impl<T> Pending<T> {
    pub(crate) fn new() -> (Self, Promise<T>) {
        let slot = Arc::new(Mutex::new(Slot { answer: None, waker: None }));
        (Self(Arc::clone(&slot)), Promise(Some(slot)))
    }

    /// Blocks this thread until the answer is there.
    pub fn wait(self) -> Result<T, Error> {
        block_on(|waker| self.poll_answer(waker))
    }

    fn poll_answer(&self, waker: &Waker) -> Poll<Result<T, Error>> {
        let mut slot = lock(&self.0);
        slot.waker = Some(waker.clone());
        slot.answer.take().map_or(Poll::Pending, Poll::Ready)
    }
}

impl<T> Future for Pending<T> {
    type Output = Result<T, Error>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        self.poll_answer(context.waker())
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
