//! The count: which members a majority is taken of, and which may have subscribers.
//!
//! The roster cannot say that. Each side of a partition takes the other for dead, and would be a majority of what is left.
//! So every node keeps a table with a *seat* for each name, and the tables merge row by row. A node writes its own seat,
//! and anyone notes a goodbye or an absent disk. Every other change needs a majority, which the *chair* finds by a roll
//! call: it admits newcomers and drops the dead. A minority can therefore never count itself into a majority, unless an
//! operator tells it to forget the others.

mod chair;
mod keeper;
mod majority;

mod seats;
mod stored;

pub use self::{
    keeper::{Attendance, Count},
    stored::StoredCount,
};
