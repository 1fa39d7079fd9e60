//! Paths that drop large datagrams, and tell nobody.

use super::*;
use crate::sim::network::Flaw;

/// Limits the size of all that goes to a host.
fn narrow(world: &mut World, to: usize, max_bytes: usize) {
    let flaw = Flaw { max_bytes: Some(max_bytes), ..Flaw::default() };
    world.network.flaws.extend((0..world.runs.len()).map(|from| ((from, to), flaw)));
}

#[test]
fn a_large_mtu_is_used_where_it_passes_and_given_up_where_it_stops_passing() {
    let mut world = cluster(3, Conditions::default(), |host| Settings { mtu: 9000, ..node(host) });
    let tape = world.record();
    // The largest datagram with records that goes to each of the two readers in a second of load.
    let largest = |world: &mut World| {
        tape.take();
        for _ in 0..10 {
            world.publish(0, [1000; 20]);
            world.run_for(millis(100));
        }
        let sent = tape.take();
        [1, 2].map(|host| {
            let datagrams =
                sent.iter().filter(|datagram| datagram.to == address(host) && carries_record(datagram));
            datagrams.map(|datagram| datagram.bytes.len()).max().unwrap()
        })
    };
    largest(&mut world);
    assert!(largest(&mut world).iter().all(|&size| size > 4000));

    narrow(&mut world, 2, 1472);
    let [.., [wide, narrowed]] = [(); 5].map(|()| largest(&mut world));
    assert!(wide > 4000 && narrowed <= 1232, "{wide} and {narrowed}");
    world.expect_promises(Order::Fifo);
    assert!((0..3).all(|run| world.kinds_of_problem(run).is_empty()));
}

#[test]
fn a_path_below_the_base_size_is_named_with_the_size_that_passes_until_it_is_mended() {
    for (order, loss) in [(Order::Fifo, 0.0), (Order::Fifo, 0.05), (Order::Total, 0.0)] {
        let mut world = cluster(4, lossy(loss), ordered(order, 4));
        narrow(&mut world, 3, 1172);
        world.publish(0, [2000]);
        world.expect(secs(10), "it is named", |world| {
            world
                .problem(3, "narrow_path")
                .is_some_and(|text| text.contains("--mtu 1172") && text.contains(" n"))
        });
        world.network.heal();
        world.expect_promises(order);
        world
            .expect(secs(5), "it is over", |world| (0..4).all(|run| world.core(run).problems().count() == 0));
    }
}

#[test]
fn the_mtu_that_the_problem_names_does_work() {
    let mut world = cluster(3, Conditions::default(), |host| Settings { mtu: 1172, ..node(host) });
    narrow(&mut world, 2, 1172);
    world.publish(0, [2000, 100_000]);
    world.expect_promises(Order::Fifo);
}

#[test]
fn heavy_loss_is_not_taken_for_a_narrow_path() {
    let mut world = cluster(4, Conditions::default(), node);
    world.network.conditions = lossy(0.4);
    for _ in 0..60 {
        world.publish(0, [2000]);
        world.run_for(secs(1));
    }
    assert!((0..4).all(|run| !world.kinds_of_problem(run).contains("narrow_path")));
}
