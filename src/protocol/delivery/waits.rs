//! Says in words what the ordering stage waits for.

use super::{Deliverer, Stage};
use crate::{
    protocol::{context::Context, log::Log},
    wire::SenderId,
};

const MAX_LINES: usize = 20;

impl Deliverer {
    pub fn describe_waits(&self, cx: &Context, log: &Log) -> Vec<String> {
        let next = |sender| {
            format!("message {} of {}", self.delivered_messages(log, sender) + 1, cx.name_of(sender))
        };
        let mut lines = Vec::new();
        match &self.stage {
            Stage::Fifo(_) => {}
            Stage::Causal(causal) => lines.extend(
                causal
                    .waits()
                    .map(|(sender, other)| format!("{}, which {} depends on", next(other), next(sender))),
            ),
            Stage::Lamport(lamport) => lines.extend(
                lamport
                    .laggards(cx, log)
                    .into_iter()
                    .map(|name| format!("word from {name}, a member of the group")),
            ),
            Stage::Total(total) => {
                let unordered =
                    log.iter().any(|(sender, stream)| sender != SenderId::CUTS && stream.next().is_some());
                if let Some(sender) = total.awaited() {
                    lines.push(format!("{}, which is next in the order", next(sender)));
                } else if unordered {
                    let voters = cx.settings.voters.join(", ");
                    lines.push(format!("a majority of the voters ({voters}) to order what has arrived"));
                }
            }
        }
        let mut missing: Vec<_> =
            log.iter().filter(|(_, stream)| !stream.is_complete()).take(MAX_LINES).collect();
        missing.sort_by_key(|&(sender, _)| sender);
        lines.extend(missing.into_iter().map(|(sender, stream)| match sender {
            SenderId::CUTS => "a decision of the voters that has not arrived".into(),
            _ if stream.is_started() => {
                format!(
                    "message {} of {}, which has not arrived",
                    stream.held().messages + 1,
                    cx.name_of(sender)
                )
            }
            _ => format!("a peer to say where the messages of {} begin for this node", cx.name_of(sender)),
        }));
        lines.truncate(MAX_LINES);
        lines
    }
}
