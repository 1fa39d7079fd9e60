//! Which node serves which queue group for one message. The origin decides that and writes it into the envelope, so no
//! change of members can have two nodes deliver it.

use crate::wire::{Group, SenderId};

/// A message has room for so many beside the largest payload.
pub const MAX_ASSIGNMENTS: usize = 256;

/// A node's id and a group, xored. Only that node gets a known group out of it again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Assignment(pub u64);

impl Assignment {
    pub fn new(node: SenderId, group: Group) -> Self {
        Self(node.0 ^ u64::from_le_bytes(group.0))
    }

    /// The group that `node` is to serve. For any other node than the chosen one, that is no group at all.
    #[inline]
    pub fn group_for(self, node: SenderId) -> Group {
        Group((self.0 ^ node.0).to_le_bytes())
    }
}

/// The assignments in an envelope.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Assignments<'a> {
    /// Eight for each.
    pub(super) bytes: &'a [u8],
    /// Whether the message repeats an earlier one for these groups, and is for nobody else.
    pub is_copy: bool,
}

impl Assignments<'_> {
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = Assignment> {
        self.bytes
            .as_chunks()
            .0
            .iter()
            .take(MAX_ASSIGNMENTS)
            .map(|&bytes| Assignment(u64::from_le_bytes(bytes)))
    }
}
