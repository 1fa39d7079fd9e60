//! A hash that every node must compute alike. It is part of the wire format.

/// The finaliser of SplitMix64: a bijection in which every bit stirs every other.
pub fn mix(mut x: u64) -> u64 {
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}
