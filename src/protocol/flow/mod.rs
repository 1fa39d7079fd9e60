//! Flow control from end to end: each reader gives each origin credit in bytes.
//!
//! A reader reports two to four times for every window that it delivers, so feedback is a fixed share of
//! the data, and a cluster that says little sends none.

mod grants;
mod window;

pub use self::{grants::Grants, window::Window};
