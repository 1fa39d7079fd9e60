//! Feeds arbitrary frames to a node, as if from a member that it trusts.
//!
//! Only the node runs, since a fuzzer lives on its speed. What a real member would say is in the `seeds`.

mod input;
mod scene;
mod seeds;

use std::time::Duration;

pub use self::seeds::seed_inputs;
use self::{
    input::{IS_RAW, MAX_PIECE_BYTES, markers, pause_of, replace},
    scene::{NODE, Scene},
};
use super::world::{Datagram, address};
use crate::wire::Codec;

/// Time is what costs most, so an input gets only so much. That outlasts the timers of a few seconds.
const MAX_TIME: Duration = Duration::from_secs(12);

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

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

    use super::{scene::SCENES, *};

    #[test]
    fn the_node_trusts_the_member_of_the_tape() {
        for choice in 0..SCENES {
            let (world, ids) = Scene::of(choice).with_node_alone();
            let core = world.runs[NODE].core.as_ref().unwrap();
            assert!(core.id() == ids[0] && core.name_of(ids[1]) == Some("n1"), "scene {choice}");
        }
    }

    #[test]
    fn the_seeds_panic_nobody_as_they_are_or_damaged() {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
        for mut input in seed_inputs() {
            for _ in 0..4 {
                assert!(std::panic::catch_unwind(|| feed_datagrams(&input)).is_ok(), "{input:02x?}");
                let at = rng.random_range(0..input.len());
                input[at] = [0, 1, 0x7f, 0xff, rng.random()][rng.random_range(0..5)];
            }
        }
    }
}
