//! Entries as the payloads of blocks.

use super::block::{Block, Kind};
use crate::{
    protocol::{
        delivery::{Delivered, Entry},
        log::Checkpoint,
        time::Time,
    },
    stored::{self, history},
    wire::{Record, Spares},
};

/// Appends an entry to the payload of a block of [`Kind::Entries`].
pub fn put(entry: &Entry, zero: Time, out: &mut Vec<u8>) {
    let (head, bytes) = match *entry {
        Entry::Record(Delivered { ref record, date, turn }) => {
            let (date, len) = (date.millis_after(zero), record.bytes().len() as u16);
            (history::Entry::Record { date, turn, len }, record.bytes())
        }
        Entry::Hole(sender, end) => {
            let (date, is_lost) = (end.date.millis_after(zero), false);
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
                Entry::Record(Delivered { record, date: zero.plus_millis(date), turn })
            }
            history::Entry::Hole { date, sender, end, .. } => {
                Entry::Hole(sender.into(), Checkpoint::at(end.into(), zero.plus_millis(date)))
            }
        })
    };
    std::iter::from_fn(next).collect()
}

/// The records in the sound blocks of some bytes that lie at `offset`, each with the range of its block. The simulator
/// learns from this what a disk has.
pub fn records_in(bytes: &[u8], offset: u64) -> impl Iterator<Item = (Record, std::ops::Range<u64>)> {
    super::block::all(bytes, offset).flat_map(|block| {
        let record = move |range: &std::ops::Range<u64>, entry| {
            if let Entry::Record(it) = entry { Some((it.record, range.clone())) } else { None }
        };
        of(&block, Time(0)).into_iter().filter_map(move |entry| record(&block.range, entry))
    })
}
