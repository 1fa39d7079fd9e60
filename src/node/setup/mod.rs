//! Settings as people write them, on their way to a [`Config`](super::Config).
//!
//! Each setting has one name, one parser and one help text, in the `table`. A config file, the variables and the flags
//! are layers of a `draft`.

mod draft;
mod sources;
mod table;

pub use self::{
    draft::{Draft, Form, Setting},
    table::{SETTINGS, settings},
};
