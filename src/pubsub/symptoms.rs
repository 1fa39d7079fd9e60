//! What an operator should know about the subscriptions.

use std::time::Duration;

use super::interests::{Directory, Pages};
use crate::protocol::{Peering, Problem, ProblemKind};

/// With the time that a symptom must last, this names a pause within ten seconds.
const LONG_PAUSE: Duration = Duration::from_secs(5);
/// By then a member's profile has come, if it has one.
const PROFILE_TIME: Duration = Duration::from_secs(3);

/// Due about once a second.
pub fn gather(peering: &Peering<'_>, pages: &Pages, directory: &mut Directory) -> Vec<Problem> {
    let full = std::mem::take(&mut directory.has_refused).then(|| {
        let text = "the cluster has too many queue subscriptions with different filters, so this node does not learn \
                    of new ones; use wildcards";
        Problem::new(ProblemKind::TableFull, text.into())
    });
    let lasting = || directory.pauses.lasting(peering, LONG_PAUSE);
    let own = lasting().find(|(pause, _)| pause.node == peering.me()).map(|(pause, _)| {
        let filter = String::from_utf8_lossy(&pause.filter);
        let text = format!(
            "a subscriber of {filter:?} on this node is far behind, so its publishers are paused; make it read faster"
        );
        Problem::new(ProblemKind::SubscriberStalled, text)
    });
    let felt = lasting().find(|&(_, is_felt)| is_felt).map(|(pause, _)| {
        let (filter, name) = (String::from_utf8_lossy(&pause.filter), peering.name_of(pause.node));
        let text = format!(
            "publishers to {filter:?} wait for a subscriber on {name} that is far behind; make that one read faster"
        );
        Problem::new(ProblemKind::PublishingStalled, text)
    });
    [full, own, felt, pages.has_queues().then(|| bypassed_queues(peering)).flatten()]
        .into_iter()
        .flatten()
        .collect()
}

fn bypassed_queues(peering: &Peering<'_>) -> Option<Problem> {
    let is_released = |&id: &_| !peering.knows_interests(id) && peering.time_in_state(id) >= PROFILE_TIME;
    let name = peering.others().filter(is_released).map(|id| peering.name_of(id)).min()?;
    let text = format!(
        "{name} runs a release without queue groups, so the groups on this node get nothing that is published there; \
         upgrade it"
    );
    Some(Problem::new(ProblemKind::QueuesBypassed, text))
}
