//! Both clocks against the happens-before graph of random executions.

use std::collections::BTreeSet;

use proptest::{prelude::*, test_runner::RngSeed};

use super::*;

const NODES: usize = 4;

struct Event {
    stamp: Stamp<usize>,
    vector: VectorClock<usize>,
    /// The events with a path to this one, worked out without any clock.
    ancestors: BTreeSet<usize>,
}

/// Each step is a node and what it does: a local event, a send, or the receipt of an earlier send.
fn execute(steps: &[(usize, u8, prop::sample::Index)]) -> Vec<Event> {
    let mut clocks = vec![(LamportClock::new(), VectorClock::new()); NODES];
    let mut latest = [None; NODES];
    let mut sends = Vec::new();
    let mut events: Vec<Event> = Vec::new();
    for &(node, action, pick) in steps {
        let (lamport, vector) = &mut clocks[node];
        let mut parents: Vec<usize> = latest[node].into_iter().collect();
        let time = match action {
            0 => {
                vector.tick(node);
                lamport.tick()
            }
            1 | 2 if !sends.is_empty() => {
                let send: usize = *pick.get(&sends);
                parents.push(send);
                vector.receive(node, &events[send].vector);
                lamport.receive(events[send].stamp.time)
            }
            _ => {
                sends.push(events.len());
                assert_eq!(&vector.send(node), vector);
                lamport.send()
            }
        };
        let ancestors =
            parents.iter().flat_map(|&p| events[p].ancestors.iter().copied().chain([p])).collect();
        latest[node] = Some(events.len());
        events.push(Event { stamp: Stamp { time, node }, vector: vector.clone(), ancestors });
    }
    events
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn clocks_agree_with_happens_before(steps in prop::collection::vec((0..NODES, 0..4u8, any::<prop::sample::Index>()), 0..40)) {
        let events = execute(&steps);
        for (i, a) in events.iter().enumerate() {
            for (j, b) in events.iter().enumerate() {
                let expected = match (b.ancestors.contains(&i), a.ancestors.contains(&j)) {
                    (true, _) => Causality::Before,
                    (_, true) => Causality::After,
                    _ if i == j => Causality::Equal,
                    _ => Causality::Concurrent,
                };
                prop_assert_eq!(a.vector.compare(&b.vector), expected);
                prop_assert_eq!(a.vector < b.vector, expected == Causality::Before);
                prop_assert_eq!(a.stamp == b.stamp, i == j);
                if expected == Causality::Before {
                    prop_assert!(a.stamp.time < b.stamp.time && a.stamp < b.stamp);
                }
            }
        }
    }
}
