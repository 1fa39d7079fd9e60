//! A voter's part in total order. Payloads travel by gossip as ever; the voters only agree on
//! *cuts*, each of which extends the sequence by stretches of records that a majority of them holds.
//!
//! A decided cut becomes a record of one shared stream, under its number in the log. Any voter can
//! make that record, so a change of leader is nothing that other nodes need to know of.

mod admission;
mod claimant;
mod claimants;
mod consensus;
mod cuts;

mod ledger;

mod note;
#[cfg(test)]
mod pinned;
mod proposal;
mod state;
mod symptoms;
#[cfg(test)]
mod tests;
mod voter;

pub use self::voter::Voter;
