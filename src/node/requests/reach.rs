//! Sums up what the members saw of a run of probes.

use serde::{Deserialize, Serialize};

use crate::{
    metrics::{Estimate, Histograms, Quantiles},
    protocol::Survey,
};

/// The result of `rumord reach`. Shares are of (probe, other live member) pairs, and a member
/// that never answered counts as not reached.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ReachReport {
    pub nodes: usize,
    pub messages: usize,
    pub push_reach: f64,
    pub reach: f64,
    pub all_reached: f64,
    pub latency_ms: Quantiles,
    pub intervals: ReachIntervals,
    pub histograms: Histograms,
    pub negative_latencies: u64,
    pub missed: Vec<Missed>,
    pub unanswered: Vec<String>,

    pub loss: Option<f64>,
}

/// The receivers of one probe are not independent, so each probe counts as one sample.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ReachIntervals {
    pub push_reach: Estimate,
    pub reach: Estimate,
    pub all_reached: Estimate,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Missed {
    pub name: String,
    pub messages: usize,
}

impl ReachReport {
    pub fn new(survey: &Survey) -> Self {
        let (mut pushed, mut reached) = (vec![0; survey.probes], vec![0; survey.probes]);
        let (mut missed, mut unanswered) = (Vec::new(), Vec::new());
        let (mut histograms, mut negative_latencies) = (Histograms::default(), 0);
        survey.origin_fanout.iter().for_each(|&peers| histograms.fanout.record(peers.into(), 1));
        for (member, sightings) in &survey.members {
            let Some(sightings) = sightings else {
                unanswered.push(member.name.clone());
                continue;
            };
            let mut lacking = survey.probes;
            for (probe, sighting) in (0..survey.probes).zip(sightings) {
                let Some(sighting) = sighting else { continue };
                lacking -= 1;
                reached[probe] += 1;
                pushed[probe] += usize::from(sighting.pushed);
                histograms.hops.record(sighting.hops.into(), 1);
                histograms.fanout.record(sighting.fanout.into(), 1);
                match u64::try_from(sighting.latency_micros) {
                    Ok(micros) => histograms.latency_micros.record(micros, 1),
                    Err(_) => negative_latencies += 1,
                }
            }
            if lacking > 0 {
                missed.push(Missed { name: member.name.clone(), messages: lacking });
            }
        }

        let others = survey.members.len();
        let share = |&count: &usize| if others == 0 { 1.0 } else { count as f64 / others as f64 };
        let estimate = |counts: &[usize]| Estimate::of_shares(&counts.iter().map(share).collect::<Vec<_>>());
        let intervals = ReachIntervals {
            push_reach: estimate(&pushed),
            reach: estimate(&reached),
            all_reached: Estimate::wilson(
                reached.iter().filter(|&&count| count == others).count(),
                survey.probes,
            ),
        };
        Self {
            nodes: others + 1,
            messages: survey.probes,
            push_reach: intervals.push_reach.value,
            reach: intervals.reach.value,
            all_reached: intervals.all_reached.value,
            latency_ms: Quantiles::of(&histograms.latency_micros, 1e3),
            intervals,
            histograms,
            negative_latencies,
            missed,
            unanswered,
            loss: survey.loss,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        protocol::{Member, Sighting},
        wire::{MemberState, SenderId},
    };

    #[test]
    fn silence_and_misses_lower_the_reach_and_are_named() {
        let addr = ([127, 0, 0, 1], 1).into();
        let member = |name: &str| Member {
            zone: None,
            edge: false,
            lagging: false,
            via: Vec::new(),
            round_trip_micros: None,
            name: name.into(),
            sender: SenderId(9),
            addr,
            state: MemberState::Alive,
            features: Vec::new(),
        };
        let seen = |pushed, latency_micros| Some(Sighting { pushed, hops: 1, fanout: 3, latency_micros });
        let members = vec![
            (member("whole"), Some(vec![seen(true, 100), seen(true, 200)])),
            (member("repaired"), Some(vec![seen(false, 250), seen(true, -5)])),
            (member("lossy"), Some(vec![seen(true, 100), None])),
            (member("silent"), None),
        ];
        let report = ReachReport::new(&Survey { probes: 2, members, origin_fanout: vec![3, 3], loss: None });
        assert_eq!((report.nodes, report.push_reach, report.reach, report.all_reached), (5, 0.5, 0.625, 0.0));
        assert_eq!((report.latency_ms.max, report.negative_latencies), (0.25, 1));
        assert_eq!((report.missed[0].name.as_str(), report.missed[0].messages), ("lossy", 1));
        assert_eq!(report.unanswered, ["silent"]);
    }
}
