//! The orders. Each implements [`Stage`] in a file or folder of its own, and is made in [`new`].

mod causal;
mod fifo;
mod lamport;
mod none;
mod stage;
mod total;

pub use self::stage::{Facts, PassOver, Stage, Step};
use self::{causal::Causal, fifo::Fifo, lamport::Lamport, none::Unordered, total::Total};
use crate::{
    protocol::{
        settings::{Order, Settings},
        time::Time,
    },
    wire::SenderId,
};

pub fn new(settings: &Settings, me: SenderId, now: Time) -> Box<dyn Stage + Send> {
    match settings.order {
        Order::None => Box::new(Unordered::default()),
        Order::Fifo => Box::new(Fifo::default()),
        Order::Causal => Box::new(Causal::new(me)),
        Order::Lamport => Box::new(Lamport::new(settings, me, now)),
        Order::Total => Box::new(Total::new(settings)),
    }
}
