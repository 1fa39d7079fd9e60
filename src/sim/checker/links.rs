//! Who could reach whom, directly or along a chain.

use crate::{
    protocol::{DEFAULT_MTU, Time},
    sim::{history::History, network::Weather},
};

/// The share of full datagrams that a link passes, both ways, apart from what the whole network loses.
pub(super) fn quality(weather: &Weather, a: usize, b: usize) -> f64 {
    let one_way = |from, to| {
        let flaw = weather.flaw(from, to);
        let passes = weather.connects(from, to) && flaw.max_bytes.is_none_or(|most| most >= DEFAULT_MTU);
        if passes { 1.0 - flaw.loss } else { 0.0 }
    };
    one_way(a, b).min(one_way(b, a))
}

/// The runs that sound links and awake runs join to `run` at that time, with `run` itself.
pub(super) fn chained_to(history: &History, run: usize, at: Time) -> Vec<usize> {
    let (diaries, mut chained) = (&history.diaries, vec![run]);
    let Some(weather) = history.weather.at(at) else { return chained };
    let mut others: Vec<_> =
        (0..diaries.len()).filter(|&other| other != run && diaries[other].is_awake(at)).collect();
    let mut next = 0;
    while let Some(near) = chained.get(next).map(|&near| &diaries[near]) {
        let is_linked = |far: &mut usize| {
            let far = &diaries[*far];
            quality(weather, near.host, far.host) == 1.0
                && near.view_of(far).is_on(at)
                && far.view_of(near).is_on(at)
        };
        chained.extend(others.extract_if(.., is_linked));
        next += 1;
    }
    chained
}
