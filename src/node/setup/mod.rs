//! Settings as people write them, on their way to a [`Config`](super::Config).
//!
//! Each setting has one name, one parser and one help text, in the `table`. A config file, the variables and the flags
//! are layers of a `draft`. The `dialect` says whether errors call a setting by its flag or by its field.

mod dialect;
mod draft;
mod sources;
mod table;

pub use self::{
    dialect::Dialect,
    draft::{Draft, Form, Setting},
    table::{SETTINGS, settings},
};
