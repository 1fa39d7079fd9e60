//! Large bodies are shared between clients instead of copied for each, and are counted once.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use bytes::Bytes;

const SHARE_FROM_BYTES: usize = 16 << 10;

/// The size of the shared bodies that some client still waits for.
#[derive(Default)]
pub(super) struct Sharing(Arc<AtomicUsize>);

struct Counted(Bytes, Arc<AtomicUsize>);

impl Sharing {
    pub(super) fn bytes(&self) -> usize {
        self.0.load(Relaxed)
    }

    /// A handle on `body`, which lies in `buffer`, if it is large enough to be worth sharing.
    #[inline]
    pub(super) fn share(&self, buffer: &Bytes, body: &[u8]) -> Option<Bytes> {
        (body.len() >= SHARE_FROM_BYTES).then(|| {
            self.0.fetch_add(body.len(), Relaxed);
            Bytes::from_owner(Counted(buffer.slice_ref(body), Arc::clone(&self.0)))
        })
    }
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.1.fetch_sub(self.0.len(), Relaxed);
    }
}
