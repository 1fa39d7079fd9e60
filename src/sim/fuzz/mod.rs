//! Feeds arbitrary frames to a node, as if from a member that it trusts.
//!
//! An input is a byte that picks the `scene`, and then *pieces*:
//!
//! ```text
//! pause: u8 | length: u16 | that many bytes
//! ```
//!
//! The bytes are the frames of one datagram, or with the top bit of the length a raw datagram. In frames, eight bytes of 0xAA,
//! 0xBB or 0xCC become the id of the node, of the member or of the cuts.
//!
//! Only the node runs, since a fuzzer lives on its speed. What a real member would say is in the `seeds`.

mod scene;
mod seeds;

use std::time::Duration;

use self::scene::{NODE, Scene};
pub use self::seeds::seed_inputs;
use super::world::{Datagram, address};
use crate::wire::{Codec, SenderId};

const IS_RAW: u16 = 0x8000;
const MAX_PIECE_BYTES: u16 = 0x07ff;
const ID_MARKERS: [u8; 3] = [0xaa, 0xbb, 0xcc];
/// Time is what costs most, so an input gets only so much. That outlasts the timers of a few seconds.
const MAX_TIME: Duration = Duration::from_secs(12);

/// Most codes are short pauses, so that a random one is cheap.
fn pause_of(code: u8) -> Duration {
    Duration::from_millis(match u64::from(code) {
        short @ ..248 => short % 32,
        long => 32 << (long - 248),
    })
}

/// Panics if the node does.
pub fn feed_datagrams(data: &[u8]) {
    let Some((&choice, mut rest)) = data.split_first() else { return };
    let scene = Scene::of(choice);
    let (mut world, ids) = scene.with_node_alone();
    let (mut member, end) =
        (Codec::new(ids[1], "rumord", scene.order as u8, Vec::new(), 0), world.now + MAX_TIME);

    while let Some((&[pause, low, high], tail)) = rest.split_first_chunk() {
        let (length, piece) = (u16::from_le_bytes([low, high]), &mut Vec::new());
        let (given, after) = tail.split_at(tail.len().min((length & MAX_PIECE_BYTES).into()));
        match length & IS_RAW {
            0 => member.wrap(ids[0], piece, |out| out.extend(replace(given, markers(&ids)))),
            _ => piece.extend_from_slice(given),
        }
        world.run_for(pause_of(pause).min(end.since(world.now)));
        world.inject(world.now, Datagram { from: address(1), to: address(0), bytes: std::mem::take(piece) });
        rest = after;
    }
    world.run_for(Duration::from_millis(3));
    world.with_core(NODE, |core, _| std::hint::black_box((core.status(), core.gauges())));
}

/// Pairs of a marker and its id.
fn markers(ids: &[SenderId; 3]) -> impl Iterator<Item = ([u8; 8], [u8; 8])> {
    ID_MARKERS.into_iter().zip(ids).map(|(marker, id)| ([marker; 8], id.0.to_le_bytes()))
}

fn replace(frames: &[u8], pairs: impl Iterator<Item = ([u8; 8], [u8; 8])>) -> Vec<u8> {
    let mut replaced = frames.to_vec();
    for (old, new) in pairs {
        memchr::memmem::find_iter(frames, &old).for_each(|at| replaced[at..at + 8].copy_from_slice(&new));
    }
    replaced
}
