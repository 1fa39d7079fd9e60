//! Entries as the payloads of blocks.

use super::block::{Block, Kind};
use crate::{
    protocol::{
        delivery::{Entry, Hole},
        history::packing::{pack_date, unpack_date},
        log::Checkpoint,
        time::Time,
    },
    stored::{self, history},
    wire::{Record, Spares},
};

/// Appends an entry to the payload of a block of [`Kind::Entries`].
pub fn put(entry: &Entry, zero: Time, out: &mut Vec<u8>) {
    let (head, bytes) = match *entry {
        Entry::Record { ref record, date, turn } => {
            let (date, len) = (pack_date(date, zero), record.bytes().len() as u16);
            (history::Entry::Record { date, turn, len }, record.bytes())
        }
        Entry::Hole(Hole { sender, end, is_lost }) => {
            let date = pack_date(end.date, zero);
            (history::Entry::Hole { date, sender: sender.into(), end: end.mark.into(), is_lost }, &[][..])
        }
    };
    *out = postcard::to_extend(&head, std::mem::take(out)).expect("stored types always encode");
    out.extend_from_slice(bytes);
}

/// The entries in a block, of either version. A block of another kind has none.
pub fn of(block: &Block<'_>, zero: Time) -> Vec<Entry> {
    let read_record: fn(&[u8]) -> Option<Record> = match block.kind {
        Kind::EntriesOfVersion1 => stored::record_of_version_1,
        Kind::Entries => |bytes| Record::parse(bytes, &mut Spares::default()),
        _ => return Vec::new(),
    };
    let mut rest = block.payload;
    let next = || {
        let head;
        (head, rest) = stored::take(rest)?;
        Some(match head {
            history::Entry::Record { date, turn, len } => {
                let record = read_record(rest.split_off(..len.into())?)?;
                Entry::Record { record, date: unpack_date(date, zero), turn }
            }
            history::Entry::Hole { date, sender, end, is_lost } => {
                let end = Checkpoint::at(end.into(), unpack_date(date, zero));
                Entry::Hole(Hole { sender: sender.into(), end, is_lost })
            }
        })
    };
    std::iter::from_fn(next).collect()
}
