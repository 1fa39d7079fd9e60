//! What any node can see of the troubles of total order, be it a voter or not.

use std::time::Duration;

use super::{Deliverer, Stage};
use crate::{
    protocol::{
        context::Context,
        log::Log,
        problems::{Problem, ProblemKind},
    },
    wire::SenderId,
};

/// An election takes a second or two, and replacing a leader whose disk hangs about six.
const STALL_TIME: Duration = Duration::from_secs(6);

impl Deliverer {
    pub fn symptoms(&self, cx: &Context, log: &Log) -> Vec<Problem> {
        let Stage::Total(total) = &self.stage else { return Vec::new() };
        let cuts = log.get(SenderId::CUTS);
        // Cuts that wait for the application are no fault of the voters.
        let is_starved =
            total.awaited().is_none() && cuts.is_none_or(|cuts| cuts.next().is_none() && cuts.is_complete());
        let oldest = log.iter().filter(|&(sender, _)| cx.roster.is_live(sender));
        let oldest = oldest.filter_map(|(_, stream)| Some(stream.next()?.arrived)).min();
        let since = oldest.map(|arrived| cuts.map_or(arrived, |cuts| cuts.head_date.max(arrived)));
        let stalled = since.filter(|&since| is_starved && cx.watched(since) >= STALL_TIME).map(|_| {
            let text = format!(
                "messages wait, and the voters ({}) order none; a majority of them must be up, reach each other and \
                 have working disks, and `rumord status` on them says more",
                cx.settings.voters.join(", ")
            );
            Problem::new(ProblemKind::OrderStalled, text)
        });
        missing_voters(cx).into_iter().chain(stalled).collect()
    }
}

fn missing_voters(cx: &Context) -> Option<Problem> {
    let voters = &cx.settings.voters;
    let mut names: Vec<_> =
        cx.roster.iter().filter(|peer| peer.state.is_live()).map(|peer| peer.name.as_str()).collect();
    let missing: Vec<_> = voters.iter().map(String::as_str).filter(|voter| !names.contains(voter)).collect();
    if missing.is_empty() {
        return None;
    }
    names.retain(|name| !voters.iter().any(|voter| voter == name));
    names.sort_unstable();
    let describe = |voter: &&str| match names.iter().find(|name| is_near_miss(voter, name)) {
        Some(name) => format!("{voter:?} (is {name:?} meant?)"),
        None => format!("{voter:?}"),
    };
    let effect =
        if missing.len() * 2 >= voters.len() { "nothing can be delivered" } else { "the others carry on" };
    let text = format!(
        "of the --voters, no live member is named {}, so {effect}; start what is down, or make --name and --voters \
         match exactly",
        missing.iter().map(describe).collect::<Vec<_>>().join(" or ")
    );
    Some(Problem::new(ProblemKind::VoterMissing, text))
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
