//! The bytes of wire version 2. If a pin fails, nodes of two releases cannot talk: mend
//! the code, and never the pin. A new variant gets a new pin.
//!
//! Spaces in the hex part the fields. Neighbouring fields differ, and numbers take several bytes, so
//! that a swap or another integer encoding shows.

mod check;
mod datagrams;
mod frames;
mod records;

use std::time::Duration;

pub use self::check::{bytes, hex, pin, pin_variants};
use super::{Age, Head, Mark, SenderId, Stretch};

pub const A: SenderId = SenderId(0xa1a2_a3a4_a5a6_a7a8);
pub const A_HEX: &str = "a8a7a6a5a4a3a2a1";
pub const B: SenderId = SenderId(0xb1b2_b3b4_b5b6_b7b8);
pub const B_HEX: &str = "b8b7b6b5b4b3b2b1";
pub const MARK: Mark = Mark { index: 5_000_000_001, messages: 6_000_000_002 };
pub const MARK_HEX: &str = "81e497d012 82f882ad16";
const HEAD_HEX: &str = "a8a7a6a5a4a3a2a1 81e497d012 82f882ad16 f3a204";
pub const RUN_HEX: &str = "b8b7b6b5b4b3b2b1 ad02 9203 81e497d012 82f882ad16 01";

fn age(millis: u64) -> Age {
    Age::of(Duration::from_millis(millis))
}

fn head() -> Head {
    Head { sender: A, mark: MARK, age: age(70_003) }
}

pub fn stretch() -> Stretch {
    Stretch { sender: B, from: Mark { index: 301, messages: 402 }, to: MARK, is_lost: true }
}
