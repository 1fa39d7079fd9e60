//! Feeds arbitrary bytes to a node, as far in as they can get.

use std::time::Duration;

use super::{
    Conditions,
    world::{Datagram, World, address},
};
use crate::{
    protocol::{Order, Settings},
    wire::{Codec, SenderId},
};

const ORDERS: [Order; 5] = [Order::None, Order::Fifo, Order::Causal, Order::Total, Order::Lamport];
const NAMES: [&str; 2] = ["n0", "n1"];

/// Panics if the node does. The first byte picks the order, and whether subjects are used. Then come pieces of a mode byte, a
/// length byte and that many bytes: a raw datagram, or a frame that a member sends in a valid one.
///
/// In frames, eight bytes of 0xAA, 0xBB or 0xCC become the id of the node, the member or the cuts.
pub fn feed_datagrams(data: &[u8]) {
    let Some((&choice, mut rest)) = data.split_first() else { return };
    let order = ORDERS[usize::from(choice) % ORDERS.len()];
    let names = |wanted| NAMES.iter().filter(|_| order == wanted).map(ToString::to_string).collect();
    let mut world = World::new(0, Conditions::default());
    world.has_services = choice >= 0x80;
    for (host, name) in NAMES.into_iter().enumerate() {
        let settings = Settings::new(name, address(host));
        world.start(
            Settings { order, voters: names(Order::Total), group: names(Order::Lamport), ..settings },
            &[0],
        );
        world.publish(host, [10, 2000]);
    }
    world.run_for(Duration::from_millis(if order == Order::Total { 700 } else { 20 }));
    let ids: Vec<_> = world.running().map(|(_, core)| core.id()).chain([SenderId::CUTS]).collect();
    let mut member = Codec::new(ids[1], "rumord", order as u8, Vec::new(), 0);

    while let Some((&[mode, len], tail)) = rest.split_first_chunk() {
        let piece;
        (piece, rest) = tail.split_at(tail.len().min(len.into()));
        let mut bytes = Vec::new();
        if mode & 0x0f == 0 {
            bytes.extend_from_slice(piece);
        } else {
            member.wrap(ids[0], &mut bytes, |out| {
                out.extend((piece.len() as u16).to_le_bytes());
                out.extend(with_ids(piece, &ids));
            });
        }
        world.inject(world.now, Datagram { from: address(1), to: address(0), bytes });
        world.run_for(Duration::from_millis(u64::from(mode >> 4).pow(2)));
    }
    world.publish(0, [10]);
    world.run_for(Duration::from_millis(50));
    for (_, core) in world.running() {
        std::hint::black_box((core.status(), core.gauges()));
    }
}

fn with_ids(frame: &[u8], ids: &[SenderId]) -> Vec<u8> {
    let mut frame = frame.to_vec();
    for (marker, id) in [0xaa, 0xbb, 0xcc].into_iter().zip(ids) {
        let mut from = 0;
        while let Some(at) = frame[from..].windows(8).position(|window| window == [marker; 8]) {
            from += at + 8;
            frame[from - 8..from].copy_from_slice(&id.0.to_le_bytes());
        }
    }
    frame
}
