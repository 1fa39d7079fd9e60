//! What stands in for the outside world. A function that needs only a part or two takes just those.

use rand::rngs::Xoshiro256PlusPlus;

use super::{link::Links, monitor::Monitor, outbox::Outbox, time::Clock};

pub struct Env {
    pub clock: Clock,
    /// The only source of randomness, so that one seed of the simulator gives one course of events.
    pub rng: Xoshiro256PlusPlus,
    pub outbox: Outbox,
    pub links: Links,
    pub monitor: Monitor,
}
