//! Keeps the [tables](super::table) of all nodes alike.

mod anti_entropy;
mod catch_up;
mod tables;

pub use self::{
    anti_entropy::AntiEntropy,
    catch_up::{CatchUp, FINDING_TIME},
    tables::Tables,
};
