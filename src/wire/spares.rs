//! The buffers of evicted records, for the next ones. Under load, allocating each anew took a
//! tenth of a node's time.

use std::{iter, sync::Arc};

/// Buffers are multiples of this, so that similar records fit each other's.
const GRAIN: usize = 64;
/// About what a busy node delivers at once, when a late stripe fills a hole.
const MAX_BYTES: usize = 4 << 20;

#[derive(Default)]
pub struct Spares {
    /// By length in grains.
    shelves: Vec<Vec<Arc<[u8]>>>,
    bytes: usize,
}

impl Spares {
    /// A buffer that begins with `parts`, and is less than a grain longer.
    pub(super) fn fill(&mut self, parts: &[&[u8]]) -> Arc<[u8]> {
        let grains = parts.iter().map(|part| part.len()).sum::<usize>().div_ceil(GRAIN);
        let spare =
            self.shelves.get_mut(grains).and_then(Vec::pop).inspect(|spare| self.bytes -= spare.len());
        let mut buffer = spare.unwrap_or_else(|| iter::repeat_n(0, grains * GRAIN).collect());
        let mut free = Arc::make_mut(&mut buffer);
        for part in parts {
            let filled;
            (filled, free) = free.split_at_mut(part.len());
            filled.copy_from_slice(part);
        }
        buffer
    }

    /// Keeps a buffer. A subscriber or a queue may still hold it, and `fill` then makes another: asking here would fetch
    /// it from memory a second time.
    pub(super) fn keep(&mut self, buffer: Arc<[u8]>) {
        if self.bytes < MAX_BYTES {
            let grains = buffer.len() / GRAIN;
            self.shelves.resize_with(self.shelves.len().max(grains + 1), Vec::new);
            self.bytes += buffer.len();
            self.shelves[grains].push(buffer);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_is_used_again_only_if_it_fits_and_nobody_holds_it() {
        let mut spares = Spares::default();
        let held = spares.fill(&[b"held"]);
        spares.keep(Arc::clone(&held));
        let first = spares.fill(&[b"one", b"two"]);
        assert!(first.starts_with(b"onetwo") && held.starts_with(b"held"));

        let address = first.as_ptr();
        spares.keep(first);
        assert_ne!(spares.fill(&[&[1; GRAIN + 1]]).as_ptr(), address);
        assert_eq!(spares.fill(&[&[2; GRAIN]]).as_ptr(), address);
    }

    #[test]
    fn the_spares_stay_within_their_limit() {
        let mut spares = Spares::default();
        (0..2 * MAX_BYTES / 1024).for_each(|_| spares.keep(vec![0; 1024].into()));
        assert_eq!(spares.bytes, MAX_BYTES);
    }
}
