//! The datagram format: framing, checksums and sealing. `docs/wire-format.md` gives the bytes.
//!
//! A *datagram* holds *frames*. One kind of frame carries a *record*, the unit of gossip, and a
//! record holds one sender's *messages*.

mod age;
mod control;
mod datagram;
mod drop_reason;
mod encoding;
mod feedback;
mod frame;
mod history;

mod id;
mod interest;
mod key;
mod link;
mod member;
mod messages;
#[cfg(test)]
pub mod pinned;
mod profile;
mod question;
mod record;
mod relay;
mod seal;
mod seat;
mod spares;
mod table;
#[cfg(test)]
mod tests;

pub use age::Age;
pub use control::{Control, Listing, Standing, Stretch, View};
pub use datagram::{Codec, MAX_OVERHEAD, Mismatch, Opened, Rejection, VERSION};
pub use drop_reason::DropReason;
pub use encoding::{decode, decode_extensible, encode, encode_onto, encoded_len, split_to_fit};
pub use feedback::{Feedback, Stamp};
pub use frame::*;
pub use history::*;
pub use id::{Head, MAX_COUNTER, Mark, SenderId};
pub use interest::*;
pub use key::{Key, KeyError};
pub use link::*;
pub use member::{Ack, Cookie, Entry, Greeting, MAX_NAME_BYTES, MemberState, is_valid_name};
pub use messages::Messages;
pub use profile::{MAX_PROFILE_BYTES, Profile, Traits};
pub use question::*;
pub use record::{Header, Kind, MAX_HEADER_BYTES, Record};
pub use relay::{Cargo, MAX_RELAYS, Relayed};
pub use seat::{Seat, SeatState};
pub use spares::Spares;
pub use table::*;
