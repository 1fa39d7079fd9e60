//! What an operator should know about the subscriptions.

use std::time::Duration;

use super::interests::Directory;
use crate::protocol::{Peering, Problem, ProblemKind};

/// With the time that a symptom must last, this names a pause within ten seconds.
const LONG_PAUSE: Duration = Duration::from_secs(5);

/// Due about once a second.
pub fn gather(peering: &Peering<'_>, directory: &mut Directory) -> Vec<Problem> {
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
    [full, own, felt].into_iter().flatten().collect()
}
