//! Messages that a queue group may be owed, and for which no node has been assigned. Each is published once more, as a
//! copy that only the groups get.

use std::collections::VecDeque;

use super::assignments::Assignment;
use crate::{protocol::Time, wire::Group};

/// Whom a copy is for. No group ever has two nodes assigned that could both deliver the message.
pub enum Owed {
    /// This node was assigned, and no member here has had the message.
    Group(Group),
    /// The same, because the only member here has published it with echo off.
    Elsewhere(Group),
    /// It was published before this node had learned the groups: all but these, which are sorted, on nodes that had
    /// started by then.
    AllBut { served: Vec<Group>, published: Time, seq: u64 },
    /// The message itself had no room for these.
    Assigned(Vec<Assignment>),
}

pub struct Unassigned {
    pub owed: Owed,
    /// An envelope without assignments.
    pub message: Vec<u8>,
}

#[derive(Default)]
pub struct UnassignedQueue {
    queue: VecDeque<Unassigned>,
    bytes: usize,
}

impl Unassigned {
    fn cost(&self) -> usize {
        let words = match &self.owed {
            Owed::Group(_) | Owed::Elsewhere(_) => 0,
            Owed::AllBut { served, .. } => served.len(),
            Owed::Assigned(assignments) => assignments.len(),
        };
        2 * size_of::<Self>() + self.message.len() + words * size_of::<u64>()
    }
}

impl UnassignedQueue {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn push(&mut self, unassigned: Unassigned) {
        self.bytes += unassigned.cost();
        self.queue.push_back(unassigned);
    }

    pub fn pop(&mut self) -> Option<Unassigned> {
        self.queue.pop_front().inspect(|unassigned| self.bytes -= unassigned.cost())
    }
}
