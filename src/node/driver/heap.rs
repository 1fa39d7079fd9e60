//! Gives memory back to the system once a burst is over.

/// Less is not worth a walk through the heap.
const MIN_RELEASE: usize = 4 << 20;

#[derive(Default)]
pub struct Heap {
    /// The most that the node has had in use since the last release.
    peak: usize,
}

impl Heap {
    pub fn note_use(&mut self, bytes: usize) {
        self.peak = self.peak.max(bytes);
        if self.peak - bytes >= MIN_RELEASE.max(bytes) {
            self.peak = bytes;
            release();
        }
    }
}

/// glibc by itself returns only the top of a heap, and one small, lasting allocation there keeps all that is below.
/// Measured after a burst of 150 MB: 65 MiB stay resident without this, and 10 MiB with it.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[allow(unsafe_code)]
fn release() {
    // SAFETY: `malloc_trim` takes no pointer, touches only free memory, and may be called from any thread.
    let trim = || unsafe { libc::malloc_trim(0) };
    // It goes through the heaps of the whole program, which may take too long for the event loop. Without a thread,
    // the memory just stays for the next burst.
    let _ = std::thread::Builder::new().name("rumord-trim".into()).spawn(trim);
}

/// Other allocators return free pages by themselves.
#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
fn release() {}
