//! Inputs for a fuzzer to start from, so that it need not guess what a frame looks like.

use std::{collections::BTreeSet, time::Duration};

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use super::{
    input::{ID_MARKERS, markers, pause_of, piece, replace},
    scene::{SCENES, Scene},
};
use crate::wire::{self, Codec, Frame, KNOWN_TYPES};

/// Long enough for a newcomer's history, an election and a round of anti-entropy.
const CONVERSATION: Duration = Duration::from_millis(1500);
const MADE_UP_PER_TYPE: usize = 8;

pub fn seed_inputs() -> Vec<Vec<u8>> {
    (0..SCENES).flat_map(conversations).chain(made_up_frames()).collect()
}

fn types_in(frames: &[u8]) -> impl Iterator<Item = u8> {
    wire::frames(frames).filter_map(|frame| Some(frame.ok()?.decode().ok()?.to_bytes()[2]))
}

/// For each type of frame that a real member sends: the first one alone, and all that the member has said until then.
fn conversations(choice: u8) -> Vec<Vec<u8>> {
    let scene = Scene::of(choice);
    let ((ids, _, tape), mut now) = (scene.record(CONVERSATION), scene.with_node_alone().0.now);
    let mut codec = Codec::new(ids[0], "rumord", scene.order as u8, Vec::new(), 0);
    let (mut inputs, mut so_far, mut seen) = (Vec::new(), vec![choice], BTreeSet::new());
    for (at, mut datagram) in tape {
        let frames = codec.open(&mut datagram.bytes).expect("the member is of the same cluster").frames;
        let marked = replace(frames, markers(&ids).map(|(marker, id)| (id, marker)));
        while now < at {
            let pause = (0..=u8::MAX)
                .filter(|&code| now + pause_of(code) <= at)
                .max_by_key(|&code| pause_of(code))
                .unwrap_or(0);
            so_far.extend(piece(pause, &[]));
            now = now + pause_of(pause);
        }
        so_far.extend(piece(0, &marked));
        if types_in(frames).filter(|&kind| seen.insert(kind)).count() > 0 {
            inputs.extend([so_far.clone(), [vec![choice], piece(0, &marked)].concat()]);
        }
    }
    inputs
}

/// A few of every type, found by trying bytes until they decode. So a new type of frame needs no work here.
fn made_up_frames() -> Vec<Vec<u8>> {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut make_up = |kind| loop {
        let mut bytes = vec![kind];
        while bytes.len() < 200 {
            match rng.random_range(0..4) {
                0 => bytes.extend([ID_MARKERS[rng.random_range(0..ID_MARKERS.len())]; 8]),
                _ => bytes.push(rng.random_range(0..3)),
            }
        }
        if let Some(frame) = wire::decode::<Frame>(&bytes) {
            break [vec![rng.random_range(0..SCENES)], piece(0, &frame.to_bytes())].concat();
        }
    };
    (0..KNOWN_TYPES).flat_map(|kind| [(); MADE_UP_PER_TYPE].map(|()| make_up(kind))).collect()
}
