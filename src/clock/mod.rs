//! Logical clocks: time measured in cause and effect.
//!
//! An event `a` *happens before* `b`, written a → b, if both are on one node and `a` comes first,
//! if `a` sends the message that `b` receives, or if a chain of such steps leads from `a` to `b`.
//!
//! ```
//! use rumord::clock::{Causality, VectorClock};
//!
//! let (mut ann, mut bob) = (VectorClock::new(), VectorClock::new());
//! let question = ann.send("ann");
//! let aside = bob.send("bob");
//! bob.receive("bob", &question);
//!
//! assert_eq!(question.compare(&bob), Causality::Before);
//! assert_eq!(question.compare(&aside), Causality::Concurrent);
//! ```

mod lamport;
#[cfg(test)]
mod tests;
mod vector;

pub use lamport::{LamportClock, LamportTime, Stamp};
pub use vector::{Causality, VectorClock};
