//! What any node can see of the troubles of total order, be it a voter or not.

use std::time::Duration;

use crate::{
    protocol::{delivery::stages::stage::Facts, log::Stream, peers::Roster, symptom::Symptom},
    wire::SenderId,
};

/// An election takes a second or two, and replacing a leader whose disk hangs about six.
const STALL_TIME: Duration = Duration::from_secs(6);

/// Whether messages have waited for long although every cut so far has been followed.
pub fn stalled_order(Facts { clock, peers, hold_back }: Facts<'_>, voters: &[String]) -> Option<Symptom> {
    let cuts = hold_back.log.get(SenderId::CUTS);
    let is_starved = hold_back.next(SenderId::CUTS).is_none() && cuts.is_none_or(Stream::is_complete);
    let live = hold_back.log.iter().filter(|&(sender, _)| peers.roster.is_live(sender));
    let oldest = live
        .filter_map(|(sender, stream)| Some(stream.get(hold_back.delivered(sender).index + 1)?.arrived))
        .min()?;
    let since = cuts.map_or(oldest, |cuts| cuts.head_date.max(oldest));
    (is_starved && clock.watched(since) >= STALL_TIME).then(|| Symptom::NoCuts { voters: voters.to_vec() })
}

pub fn missing_voters(roster: &Roster, voters: &[String]) -> Option<Symptom> {
    let mut names: Vec<_> =
        roster.iter().filter(|peer| peer.state.is_live()).map(|peer| peer.name.as_str()).collect();
    let missing: Vec<_> = voters.iter().map(String::as_str).filter(|voter| !names.contains(voter)).collect();
    if missing.is_empty() {
        return None;
    }
    names.retain(|name| !voters.iter().any(|voter| voter == name));
    names.sort_unstable();
    let meant = |voter| names.iter().find(|name| is_near_miss(voter, name)).map(ToString::to_string);
    Some(Symptom::VotersDown {
        is_majority_up: missing.len() * 2 < voters.len(),
        missing: missing.into_iter().map(|voter| (voter.into(), meant(voter))).collect(),
    })
}

/// Whether two names differ only in letter case, in white space, by a domain or a port, or by one typo.
/// Names that differ in a digit are most likely those of two hosts.
fn is_near_miss(voter: &str, name: &str) -> bool {
    let [voter, name] = [voter, name].map(|name| name.trim().to_lowercase());
    let extends =
        |long: &str, short: &str| long.strip_prefix(short).is_some_and(|rest| rest.starts_with(['.', ':']));
    let digits = |name: &str| name.chars().filter(char::is_ascii_digit).collect::<String>();
    let is_typo =
        voter.len() > 3 && digits(&voter) == digits(&name) && strsim::osa_distance(&voter, &name) == 1;
    voter == name || extends(&voter, &name) || extends(&name, &voter) || is_typo
}

#[cfg(test)]
mod tests {
    use super::is_near_miss;

    #[test]
    fn a_near_miss_is_the_same_name_written_differently() {
        for (voter, name) in
            [("A", "a"), (" b", "b"), ("db1", "db1.example.org"), ("db1", "db1:7946"), ("alpah", "alpha")]
        {
            assert!(is_near_miss(voter, name), "{voter} and {name}");
        }
        for (voter, name) in [("a", "b"), ("a", "h1"), ("node1", "node2"), ("db1", "db10")] {
            assert!(!is_near_miss(voter, name), "{voter} and {name}");
        }
    }
}
