//! Tasks that wait for the same thing. One that gives up leaves nothing behind, however long the wait lasts.

use std::{collections::BTreeMap, mem, sync::Mutex, task::Waker};

use super::pending::{lock, next_id};

#[derive(Default)]
pub(crate) struct WaitList(Mutex<BTreeMap<u64, Waker>>);

/// A task's place in a list, for as long as it is kept.
pub(crate) struct Place<'a>(&'a WaitList, u64);

impl WaitList {
    pub fn enter(&self, waker: &Waker) -> Place<'_> {
        let id = next_id();
        lock(&self.0).insert(id, waker.clone());
        Place(self, id)
    }

    pub fn wake_all(&self) {
        let waiting = mem::take(&mut *lock(&self.0));
        waiting.into_values().for_each(Waker::wake);
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        // The waker is dropped after the lock, since that may end a task which has places of its own.
        let _waker = lock(&self.0.0).remove(&self.1);
    }
}

#[cfg(test)]
mod tests {
    use std::{
        sync::{
            Arc,
            atomic::{AtomicUsize, Ordering::Relaxed},
        },
        task::Wake,
    };

    use super::*;

    #[derive(Default)]
    struct Count(AtomicUsize);

    impl Wake for Count {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, Relaxed);
        }
    }

    #[test]
    fn a_task_that_gives_up_is_neither_kept_nor_woken() {
        let (list, [patient, hasty]) = (WaitList::default(), [(); 2].map(|()| Arc::new(Count::default())));
        let _place = list.enter(&Arc::clone(&patient).into());
        drop(list.enter(&Arc::clone(&hasty).into()));
        assert_eq!(Arc::strong_count(&hasty), 1);
        list.wake_all();
        assert_eq!([patient.0.load(Relaxed), hasty.0.load(Relaxed)], [1, 0]);
    }
}
