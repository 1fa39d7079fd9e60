//! A short fault campaign, and whether it covers and catches what it should.

use std::{collections::BTreeMap, ops::Range};

use rand::{SeedableRng, rngs::Xoshiro256PlusPlus, seq::IteratorRandom};

use super::{plan::Step, *};
use crate::{protocol::Spread, sim::history::Act};

fn run_campaign(seeds: Range<u64>) {
    let mut used = BTreeMap::<Excuse, usize>::new();
    for seed in seeds.clone() {
        let replay = replay_command(seed);
        let pass = run(seed).unwrap_or_else(|failure| panic!("{}\nreplay: {replay}", failure.findings[0]));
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

#[test]
fn a_seed_has_one_trace_and_another_seed_another() {
    let [first, again, other] = [1, 1, 2].map(|seed| run(seed).unwrap().trace);
    assert!(first == again && first != other);
}

#[test]
fn the_plans_include_heavy_runs() {
    let plans: Vec<_> = (0..5000).map(Plan::draw).collect();
    let percent = |holds: fn(&Plan) -> bool| plans.iter().filter(|plan| holds(plan)).count() as f64 / 50.0;
    assert!(percent(|plan| plan.nodes.len() >= 14) >= 10.0);
    assert!(percent(|plan| plan.nodes.len() >= 80) > 0.0);
    assert!(percent(|plan| plan.steps.iter().any(|step| matches!(step, Step::Load { .. }))) >= 10.0);
    assert!(
        percent(|plan| plan.steps.iter().any(|step| matches!(step, Step::Publish { size: 1_048_576, .. })))
            >= 0.5
    );
    assert!(percent(|plan| plan.steps.iter().any(|step| matches!(step, Step::Disk { .. }))) >= 10.0);
    assert!(percent(|plan| plan.steps.iter().any(|step| matches!(step, Step::Misstart { .. }))) >= 5.0);
    assert!(percent(|plan| plan.steps.iter().any(|step| matches!(step, Step::Links { .. }))) >= 10.0);
    assert!(percent(|plan| plan.steps.iter().any(|step| matches!(step, Step::Throttle(..)))) >= 1.0);
    assert!(percent(|plan| plan.settings.spread == Spread::Auto && plan.settings.light_rate < 1e4) >= 30.0);
    assert!(percent(|plan| plan.steps.iter().any(|step| matches!(step, Step::FallBehind(_)))) >= 10.0);
    assert!(percent(|plan| plan.steps.iter().any(|step| matches!(step, Step::SetLoad(..)))) >= 15.0);
    assert!(percent(|plan| plan.steps.iter().any(|step| matches!(step, Step::RecallJobs(..)))) >= 15.0);
    assert!(percent(|plan| plan.steps.iter().any(|step| matches!(step, Step::Follow { .. }))) >= 20.0);
    assert!(percent(|plan| plan.steps.iter().any(|step| matches!(step, Step::Drive(..)))) >= 5.0);
    assert!(percent(|plan| plan.steps.iter().any(|step| matches!(step, Step::DamageDrive(_)))) >= 3.0);
    assert!(percent(|plan| plan.steps.iter().any(|step| matches!(step, Step::OldNode(_)))) >= 10.0);
    assert!(percent(|plan| plan.has_power_cut) >= 3.0);
    assert!(percent(|plan| plan.has_replacement) >= 5.0);
    assert!(percent(|plan| plan.nat.is_some()) >= 5.0);
    assert!(percent(|plan| plan.has_split) >= 15.0);
    assert!(percent(|plan| plan.steps.iter().any(|step| matches!(step, Step::Confirm(..)))) >= 90.0);
    assert!(percent(|plan| plan.zones > 1) >= 30.0);
    assert!(percent(|plan| plan.last_shape.is_some()) >= 10.0);
}

/// Puts a gap in the place of a random delivery, at a node that stayed up and is made never to have got the message.
fn plant_for_node(trial: &mut Trial<'_>, rng: &mut Xoshiro256PlusPlus) -> Option<()> {
    let history = &mut trial.world.history;
    let survivors = history.diaries.iter().enumerate().filter(|(_, diary)| diary.stopped.is_none());
    let deliveries = survivors.flat_map(|(run, diary)| {
        let is_owed = |origin: u32, seq: u32| {
            let published = history.diaries[origin as usize].publishing_times().nth(seq as usize - 1);
            origin as usize != run && published >= Some(diary.started)
        };
        let deliveries = diary.acts.iter().enumerate().filter_map(move |(place, &(_, act))| match act {
            Act::Delivered { message, .. } => Some((run, place, message)),
            _ => None,
        });
        let some = deliveries.sample(&mut rng.clone(), 5);
        some.into_iter().filter(|(.., id)| is_owed(id.origin, id.seq)).collect::<Vec<_>>()
    });
    let (run, place, id) = deliveries.choose(&mut rng.clone())?;
    let diary = &mut history.diaries[run];
    diary.acts[place].1 = Act::Gap { origin: id.origin, first: id.seq, last: id.seq };
    diary.holdings.retain(|record, _| {
        record.origin != id.origin
            || history.contents.get(record).is_none_or(|held| !held.seqs.contains(&id.seq))
    });
    Some(())
}

/// The same for a random message that a follower has got. It counts only if the judge of gaps finds it, and not because a
/// step of the trial has said that the follower must get it.
fn plant_for_follower(trial: &mut Trial<'_>, rng: &mut Xoshiro256PlusPlus) -> Option<()> {
    let followings = &mut trial.world.history.followings;
    followings.iter_mut().for_each(|following| following.certain.clear());
    let acts = followings.iter_mut().flat_map(|following| &mut following.acts).map(|(_, act)| act);
    let act = acts.filter(|act| matches!(act, Act::Delivered { .. })).choose(rng)?;
    if let Act::Delivered { message: id, .. } = *act {
        *act = Act::Gap { origin: id.origin, first: id.seq, last: id.seq };
    }
    Some(())
}

type Plant = fn(&mut Trial<'_>, &mut Xoshiro256PlusPlus) -> Option<()>;

/// In how many of the seeds a planted gap is found, and in how many there was a place for one.
fn planted_gaps_found(seeds: Range<u64>, plant: Plant) -> (usize, usize) {
    let is_found = |seed| {
        let plan = Plan::draw(seed);
        let mut trial = Trial::new(&plan);
        trial.play().ok()?;
        plant(&mut trial, &mut Xoshiro256PlusPlus::seed_from_u64(seed))?;
        Some(trial.verdict().violations.iter().any(|violation| violation.detail.contains("gave up on")))
    };
    let outcomes: Vec<_> = seeds.filter_map(is_found).collect();
    (outcomes.iter().filter(|&&found| found).count(), outcomes.len())
}

#[test]
fn most_planted_gaps_of_followers_are_found() {
    let (found, planted) = planted_gaps_found(0..100, plant_for_follower);
    assert!(planted >= 30 && found * 10 >= planted * 8, "{found} of {planted}");
}

#[test]
fn most_planted_gaps_of_nodes_are_found() {
    let (found, planted) = planted_gaps_found(0..60, plant_for_node);
    assert!(planted >= 50 && found * 10 >= planted * 8, "{found} of {planted}");
}

/// `cargo test --release --lib planted -- --ignored --nocapture`
#[test]
#[ignore = "takes minutes"]
fn the_share_of_planted_gaps_that_is_found() {
    for (whose, plant) in [("nodes", plant_for_node as Plant), ("followers", plant_for_follower)] {
        let (found, planted) = planted_gaps_found(0..1000, plant);
        println!("{found} of {planted} planted gaps of {whose} were found");
        assert!(found * 10 >= planted * 8);
    }
}
