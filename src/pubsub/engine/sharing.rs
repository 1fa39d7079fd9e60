//! Large bodies, and the batches that slow clients have yet to read, are shared between clients and counted once.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use bytes::Bytes;

use crate::protocol::Batch;

const SHARE_FROM_BYTES: usize = 16 << 10;
/// What a batch keeps in use besides its messages: the rest of its record, and its own fields.
const BATCH_OVERHEAD: usize = 256;

/// The size of what is shared, and some client still waits for.
#[derive(Clone, Default)]
pub(super) struct Sharing(Arc<AtomicUsize>);

/// Counts for so many bytes until it is dropped.
struct Charge(usize, Sharing);

struct Body {
    bytes: Bytes,
    _charge: Charge,
}

/// A batch that is kept for clients that are behind.
pub struct Pinned {
    pub batch: Batch,
    charge: Charge,
}

impl Sharing {
    pub(super) fn bytes(&self) -> usize {
        self.0.load(Relaxed)
    }

    fn charge(&self, bytes: usize) -> Charge {
        self.0.fetch_add(bytes, Relaxed);
        Charge(bytes, self.clone())
    }

    /// A handle on `body`, which lies in `buffer`, if it is large enough to be worth sharing.
    #[inline]
    pub(super) fn share(&self, buffer: &Bytes, body: &[u8]) -> Option<Bytes> {
        (body.len() >= SHARE_FROM_BYTES).then(|| {
            Bytes::from_owner(Body { bytes: buffer.slice_ref(body), _charge: self.charge(body.len()) })
        })
    }

    pub(super) fn pin(&self, batch: &Batch) -> Arc<Pinned> {
        Arc::new(Pinned {
            batch: batch.clone(),
            charge: self.charge(batch.messages.bytes().len() + BATCH_OVERHEAD),
        })
    }
}

/// Lets a large body be written from where it lies.
struct PinnedBody(Arc<Pinned>);

impl Pinned {
    pub fn bytes(&self) -> usize {
        self.charge.0
    }

    /// A buffer that `body` lies in, if that is large enough to be worth sharing.
    pub fn share(self: &Arc<Self>, body: &[u8]) -> Option<Bytes> {
        (body.len() >= SHARE_FROM_BYTES).then(|| Bytes::from_owner(PinnedBody(Arc::clone(self))))
    }
}

impl AsRef<[u8]> for PinnedBody {
    fn as_ref(&self) -> &[u8] {
        self.0.batch.messages.bytes()
    }
}

impl AsRef<[u8]> for Body {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.1.0.fetch_sub(self.0, Relaxed);
    }
}
