//! A short fault campaign.

use std::{collections::BTreeMap, ops::Range};

use crate::sim::campaign::{self, Excuse};

fn run_campaign(seeds: Range<u64>) {
    let mut used = BTreeMap::<Excuse, usize>::new();
    for seed in seeds.clone() {
        let replay = campaign::replay_command(seed);
        let pass =
            campaign::run(seed).unwrap_or_else(|failure| panic!("{}\nreplay: {replay}", failure.findings[0]));
        assert!(pass.deliveries > 0, "seed {seed} checked nothing: {replay}");
        pass.excuses.into_iter().for_each(|excuse| *used.entry(excuse).or_default() += 1);
    }
    for (excuse, count) in used {
        assert!(!excuse.is_overused(count, seeds.end - seeds.start), "{count} seeds had {excuse}");
    }
}

#[test]
fn first_half() {
    run_campaign(0..150);
}

#[test]
fn second_half() {
    run_campaign(150..300);
}
