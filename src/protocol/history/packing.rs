//! Entries as bytes for peers, and dates as numbers.

use crate::{
    protocol::{
        delivery::{Entry, Hole},
        log::Checkpoint,
        time::Time,
    },
    wire::{self, PackedEntry, Record, Spares},
};

/// A date in milliseconds after `zero`.
pub fn pack_date(date: Time, zero: Time) -> i64 {
    date.0.saturating_sub(zero.0).div_euclid(1000)
}

pub fn unpack_date(millis: i64, zero: Time) -> Time {
    Time(millis.saturating_mul(1000).saturating_add(zero.0)).max(Time::LONG_AGO)
}

pub fn pack(entry: &Entry, zero: Time, out: &mut Vec<u8>) {
    let (packed, bytes) = match *entry {
        Entry::Record { ref record, date, turn } => (
            PackedEntry::Record { date: pack_date(date, zero), turn, len: record.bytes().len() as u16 },
            record.bytes(),
        ),
        Entry::Hole(Hole { sender, end, is_lost }) => {
            (PackedEntry::Hole { date: pack_date(end.date, zero), sender, end: end.mark, is_lost }, &[][..])
        }
    };
    *out = wire::encode_onto(&packed, std::mem::take(out));
    out.extend_from_slice(bytes);
}

/// Why there is no entry at the start of some bytes.
#[derive(Debug, PartialEq, Eq)]
pub enum Unpackable {
    Incomplete,
    Malformed,
}

/// Takes the first entry off `bytes`.
pub fn unpack(bytes: &mut &[u8], zero: Time) -> Result<Entry, Unpackable> {
    let (packed, mut rest) = postcard::take_from_bytes(bytes).map_err(|error| match error {
        postcard::Error::DeserializeUnexpectedEnd => Unpackable::Incomplete,
        _ => Unpackable::Malformed,
    })?;
    let entry = match packed {
        PackedEntry::Record { date, turn, len } => {
            let record = rest.split_off(..len.into()).ok_or(Unpackable::Incomplete)?;
            let record = Record::parse(record, &mut Spares::default()).ok_or(Unpackable::Malformed)?;
            Entry::Record { record, date: unpack_date(date, zero), turn }
        }
        PackedEntry::Hole { date, sender, end, is_lost } => {
            Entry::Hole(Hole { sender, end: Checkpoint::at(end, unpack_date(date, zero)), is_lost })
        }
    };
    *bytes = rest;
    Ok(entry)
}
