//! What an operator should know about the subscriptions.

use std::time::Duration;

use super::interests::Directory;
use crate::protocol::{Peering, Symptom};

/// With the time that a symptom must last, this names a pause within ten seconds.
const LONG_PAUSE: Duration = Duration::from_secs(5);

/// Due about once a second.
pub fn gather(peering: &Peering<'_>, directory: &mut Directory) -> Vec<Symptom> {
    let full = std::mem::take(&mut directory.has_refused).then_some(Symptom::TooManyInterests);
    let lasting = || directory.pauses.lasting(peering, LONG_PAUSE);
    let text = |filter: &[u8]| String::from_utf8_lossy(filter).into_owned();
    let own = lasting().find(|(pause, _)| pause.node == peering.me());
    let own = own.map(|(pause, _)| Symptom::SubscriberBehind { filter: text(&pause.filter) });
    let felt = lasting().find(|&(_, is_felt)| is_felt).map(|(pause, _)| Symptom::PublishersPaused {
        filter: text(&pause.filter),
        node: peering.name_of(pause.node),
    });
    [full, own, felt].into_iter().flatten().collect()
}
