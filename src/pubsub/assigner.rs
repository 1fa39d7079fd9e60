//! Publishes messages with a node assigned for each queue group that wants them.

use std::mem;

use super::{
    assignments::{Assignment, MAX_ASSIGNMENTS},
    engine::MAX_BACKLOG_BYTES,
    envelope::Envelope,
    interests::Queues,
    losses::Losses,
    refusals::OwnRefusals,
    unassigned::{Owed, Unassigned, UnassignedQueue},
};
use crate::{
    protocol::{Core, Now, Peering, Refusal, Time},
    wire::{Group, SenderId},
};

const MAX_EARLY_BYTES: usize = 16 << 20;

/// A queue group, and the node that is to serve it.
type Choice = (Group, SenderId);

#[derive(Default)]
pub struct Assigner {
    /// Whether the node has learned its cluster's groups.
    is_informed: bool,
    /// What it has published before that. Publishers cannot wait for it: the seeds may be down for long.
    early: UnassignedQueue,
    /// How many such messages there was no room for, and when the last was published.
    unkept: (u64, Time),
    /// The copies to publish, ahead of any new message.
    due: UnassignedQueue,
    /// How many copies have been published.
    pub reassigned: u64,
    pub losses: Losses,
    pub refusals: OwnRefusals,
    chosen: Vec<Choice>,
    assignments: Vec<Assignment>,
    head: Vec<u8>,
}

impl Assigner {
    pub fn is_informed(&self) -> bool {
        self.is_informed
    }

    pub fn has_early_messages(&self) -> bool {
        !self.early.is_empty()
    }

    #[inline]
    pub fn has_copies_due(&self) -> bool {
        !self.due.is_empty()
    }

    /// Whether a message can go to the core as it is.
    #[inline]
    pub fn is_needless(&self, queues: &Queues) -> bool {
        queues.is_empty() && !self.has_copies_due() && self.is_informed
    }

    pub fn bytes_due(&self) -> usize {
        self.due.bytes()
    }

    /// There is room for all that the clients' backlogs can hold.
    pub fn has_room(&self) -> bool {
        self.due.bytes() < MAX_BACKLOG_BYTES
    }

    /// Counts and logs the copies that a node will not publish any more, because it ends.
    pub fn give_up(&mut self) {
        while let Some(Unassigned { owed, .. }) = self.due.pop() {
            // No group may want an early message.
            self.losses.dropped += u64::from(!matches!(owed, Owed::AllBut { .. }));
        }
        self.losses.log();
    }

    pub fn note_informed(&mut self) {
        self.is_informed = true;
        while let Some(unassigned) = self.early.pop() {
            self.due.push(unassigned);
        }
        self.early = UnassignedQueue::default();
    }

    /// Due about once a second, before `queues` forgets the nodes that have gone.
    pub fn sweep(&mut self, peering: &mut Peering<'_>, queues: &Queues) {
        if self.is_informed && self.unkept.0 > 0 {
            let (count, published) = mem::take(&mut self.unkept);
            if peering
                .others()
                .any(|node| queues.has_members_on(node) && was_running(peering, node, published))
            {
                self.losses.note_in_doubt(count, || {
                    "this node published much before it had learned of the groups".into()
                });
            }
        }
        self.losses.sweep(peering, queues);
    }

    /// Takes a message that was assigned to this node, and that no member here has had.
    pub fn reassign(&mut self, owed: Owed, message: Vec<u8>) {
        match self.has_room() {
            true => self.due.push(Unassigned { owed, message }),
            false => self.losses.dropped += 1,
        }
    }

    /// Returns the message's sequence number, and the node for each group.
    #[inline]
    pub fn publish(
        &mut self,
        core: &mut Core,
        now: Now,
        queues: &mut Queues,
        envelope: &Envelope,
    ) -> Result<(u64, &[Choice]), Refusal> {
        self.publish_copies(core, now, queues);
        if !core.can_publish() {
            return Err(Refusal::Busy);
        }
        self.chosen.clear();
        if !queues.is_empty() {
            let peering = core.peering(now);
            queues.assign(&peering, envelope.subject, None, None, &mut self.chosen);
            self.chosen.iter().for_each(|&(_, node)| self.losses.note_assigned(&peering, node));
        }
        self.assignments.clear();
        self.assignments.extend(self.chosen.iter().map(|&(group, node)| Assignment::new(node, group)));
        let seq = self.send(core, now, envelope, false)?;
        if !self.is_informed && self.early.bytes() >= MAX_EARLY_BYTES {
            self.unkept = (self.unkept.0 + 1, now.time);
        } else if !self.is_informed {
            let served = self.chosen.iter().map(|&(group, _)| group).collect();
            let owed = Owed::AllBut { served, published: now.time, seq };
            self.early.push(Unassigned { owed, message: envelope.to_bytes() });
        }
        Ok((seq, &self.chosen))
    }

    /// Goes on for as long as the core takes them.
    #[inline]
    pub fn publish_copies(&mut self, core: &mut Core, now: Now, queues: &mut Queues) {
        while self.has_copies_due()
            && core.can_publish()
            && let Some(Unassigned { owed, message }) = self.due.pop()
        {
            let envelope = Envelope::decode(&message).expect("this node has encoded it");
            let is_job = matches!(owed, Owed::Group(_));
            self.assignments = self.assign_copy(&core.peering(now), queues, envelope.subject, owed);
            if self.assignments.is_empty() {
                self.losses.dropped += u64::from(is_job);
            } else if self.send(core, now, &envelope, true).is_ok() {
                self.reassigned += 1;
            } else {
                self.losses.dropped += 1;
            }
        }
    }

    /// Publishes a message with `self.assignments`.
    #[inline]
    fn send(
        &mut self,
        core: &mut Core,
        now: Now,
        envelope: &Envelope,
        is_copy: bool,
    ) -> Result<u64, Refusal> {
        let rest = self.assignments.len().saturating_sub(MAX_ASSIGNMENTS);
        self.head.clear();
        envelope.encode_assigned_head(&self.assignments[rest..], is_copy, &mut self.head);
        let seq = core.publish(now, &[&self.head, envelope.body])?;
        if rest > 0 {
            self.refusals.note_copy(seq);
            self.assignments.truncate(rest);
            let owed = Owed::Assigned(mem::take(&mut self.assignments));
            self.due.push(Unassigned { owed, message: envelope.to_bytes() });
        }
        Ok(seq)
    }

    fn assign_copy(
        &mut self,
        peering: &Peering<'_>,
        queues: &mut Queues,
        subject: &[u8],
        owed: Owed,
    ) -> Vec<Assignment> {
        let (me, mut chosen) = (peering.me(), Vec::new());
        match owed {
            Owed::Assigned(assignments) => return assignments,
            Owed::Group(group) => queues.assign(peering, subject, Some(group), None, &mut chosen),
            Owed::Elsewhere(group) => {
                queues.assign(peering, subject, Some(group), Some(&|_, node| node != me), &mut chosen)
            }
            Owed::AllBut { seq, .. } if self.refusals.is_refused(seq) => {}
            Owed::AllBut { served, published, seq } => {
                // This node's own members were known.
                let admits = |group, node| {
                    node != me
                        && served.binary_search(&group).is_err()
                        && was_running(peering, node, published)
                };
                queues.assign(peering, subject, None, Some(&admits), &mut chosen);
                if !chosen.is_empty() {
                    self.refusals.note_copy(seq);
                }
            }
        }
        chosen.iter().for_each(|&(_, node)| self.losses.note_assigned(peering, node));
        chosen.into_iter().map(|(group, node)| Assignment::new(node, group)).collect()
    }
}

/// What this node accepts before it has found its cluster counts as published then.
fn was_running(peering: &Peering<'_>, node: SenderId, published: Time) -> bool {
    Some(peering.start_of(node)) <= peering.met_cluster().max(Some(published))
}
