//! Publishes messages with a node assigned for each queue group that wants them.

use super::{
    assignments::{Assignment, MAX_ASSIGNMENTS},
    envelope::Envelope,
    interests::Queues,
    unassigned::{Owed, Unassigned, UnassignedQueue},
};
use crate::{
    protocol::{Core, Now, Refusal},
    wire::{Group, SenderId},
};

/// A queue group, and the node that is to serve it.
type Choice = (Group, SenderId);

#[derive(Default)]
pub struct Assigner {
    /// Whether the node has learned its cluster's groups.
    is_informed: bool,
    /// What it has published before that. Publishers cannot wait for it: the seeds may be down for long.
    early: UnassignedQueue,
    /// The copies to publish, ahead of any new message.
    due: UnassignedQueue,
    /// How many copies have been published, and for how many there was no room.
    pub reassigned: u64,
    pub dropped: u64,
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
        queues.is_empty() && !self.has_copies_due() && (self.is_informed || !self.early.has_room())
    }

    pub fn note_informed(&mut self) {
        self.is_informed = true;
        while let Some(unassigned) = self.early.pop() {
            self.due.push(unassigned);
        }
        self.early = UnassignedQueue::default();
    }

    /// Takes a message that was assigned to this node for a group that has no member here any more.
    pub fn reassign(&mut self, group: Group, message: Vec<u8>) {
        match self.due.has_room() {
            true => self.due.push(Unassigned { owed: Owed::Group(group), message }),
            false => self.dropped += 1,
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
            queues.assign(&core.peering(now), envelope.subject, None, &mut self.chosen);
        }
        self.assignments.clear();
        self.assignments.extend(self.chosen.iter().map(|&(group, node)| Assignment::new(node, group)));
        let seq = self.send(core, now, envelope, false)?;
        if !self.is_informed && self.early.has_room() {
            let owed = Owed::AllBut(self.chosen.iter().map(|&(group, _)| group).collect(), now.time);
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
            self.assignments = assign_copy(core, now, queues, envelope.subject, owed);
            if !self.assignments.is_empty() {
                match self.send(core, now, &envelope, true) {
                    Ok(_) => self.reassigned += 1,
                    Err(_) => self.dropped += 1,
                }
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
        let (fitting, rest) = self.assignments.split_at(self.assignments.len().min(MAX_ASSIGNMENTS));
        self.head.clear();
        envelope.encode_assigned_head(fitting, is_copy, &mut self.head);
        let seq = core.publish(now, &[&self.head, envelope.body])?;
        if !rest.is_empty() {
            self.due.push(Unassigned { owed: Owed::Assigned(rest.to_vec()), message: envelope.to_bytes() });
        }
        Ok(seq)
    }
}

/// A copy is never for this node: its own members were known, and have had their chance.
fn assign_copy(
    core: &mut Core,
    now: Now,
    queues: &mut Queues,
    subject: &[u8],
    owed: Owed,
) -> Vec<Assignment> {
    let (peering, mut chosen) = (core.peering(now), Vec::new());
    let admits = |group, node| match &owed {
        _ if node == peering.me() => false,
        Owed::Group(only) => group == *only,
        // What a node accepts before it has found its cluster counts as published then.
        Owed::AllBut(served, published) => {
            !served.contains(&group)
                && Some(peering.start_of(node)) <= peering.met_cluster().max(Some(*published))
        }
        Owed::Assigned(_) => false,
    };
    if let Owed::Assigned(assignments) = &owed {
        return assignments.clone();
    }
    queues.assign(&peering, subject, Some(&admits), &mut chosen);
    chosen.into_iter().map(|(group, node)| Assignment::new(node, group)).collect()
}
