//! Tells a surge of loss from a link's usual loss. A short queue or a policer shows in no other way.

/// Loss is judged over this many datagrams.
const BLOCK: u32 = 128;
/// The usual loss is that of about this many.
const MEMORY: f64 = 4096.0;
/// Loss far above this is a surge however long it lasts.
const MAX_USUAL: f64 = 0.2;

pub struct LossMeter {
    /// Counts since the start.
    pub received: u64,
    pub lost: u64,
    pub surges: u64,
    /// The datagrams of the current block, and how many of them were lost.
    block: (u32, u32),
    /// The same for the blocks before it, with the older ones fading.
    past: (f64, f64),
}

impl LossMeter {
    pub fn new() -> Self {
        // A link is taken to be sound until a few blocks say otherwise.
        Self { received: 0, lost: 0, surges: 0, block: (0, 0), past: (f64::from(BLOCK) * 4.0, 0.0) }
    }

    pub fn note(&mut self, received: u32, lost: u32) {
        (self.received, self.lost) = (self.received + u64::from(received), self.lost + u64::from(lost));
        self.block = (self.block.0 + received + lost, self.block.1 + lost);
        let (count, lost) = (f64::from(self.block.0), f64::from(self.block.1));
        // Many readers judge many blocks a second, so chance must almost never pass this.
        let usual = (self.past.1 / self.past.0).min(MAX_USUAL) * count.max(BLOCK.into());
        let is_surge = lost > 1.5 * usual + 4.0 * usual.sqrt() + 6.0;
        if is_surge || self.block.0 >= BLOCK {
            self.surges += u64::from(is_surge);
            let fading = (MEMORY / self.past.0).min(1.0);
            (self.block, self.past) = ((0, 0), (self.past.0 * fading + count, self.past.1 * fading + lost));
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

    use super::*;

    #[test]
    fn steady_loss_soon_stops_surging_and_a_leap_above_it_is_seen() {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
        let mut surges = |losses: &mut LossMeter, datagrams: usize, share: f64| {
            let before = losses.surges;
            for _ in 0..datagrams {
                let lost = u32::from(rng.random_bool(share));
                losses.note(1 - lost, lost);
            }
            losses.surges - before
        };
        for usual in [0.0, 0.005, 0.01, 0.1, 0.2] {
            let mut losses = LossMeter::new();
            surges(&mut losses, 2000, usual);
            assert_eq!(surges(&mut losses, 200_000, usual), 0, "at {usual}");
            assert!(surges(&mut losses, 256, usual * 2.0 + 0.25) > 0, "at {usual}");
        }
    }
}
