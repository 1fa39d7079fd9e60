//! Which node serves which queue group for one message. The origin decides that and writes it into the envelope, so no
//! change of members can have two nodes deliver it.

use crate::wire::{Group, SenderId};

/// A message has room for so many beside the largest payload.
pub const MAX_ASSIGNMENTS: usize = 256;
const HEX_DIGITS: usize = 16;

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
    pub(super) single: Option<Assignment>,
    /// Several, in hexadecimal.
    pub(super) listed: &'a [u8],
    /// Whether the message repeats an earlier one for these groups, and is for nobody else.
    pub is_copy: bool,
}

impl Assignments<'_> {
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = Assignment> {
        let read = |digits: &[u8]| u64::from_str_radix(str::from_utf8(digits).ok()?, 16).ok().map(Assignment);
        self.single.into_iter().chain(self.listed.chunks(HEX_DIGITS).take(MAX_ASSIGNMENTS).filter_map(read))
    }
}

pub(super) fn put_listed(out: &mut Vec<u8>, assignments: &[Assignment]) {
    assignments.iter().for_each(|assignment| put_hex(out, assignment.0));
}

pub(super) fn put_hex(out: &mut Vec<u8>, number: u64) {
    out.extend((0..HEX_DIGITS).rev().map(|at| b"0123456789abcdef"[(number >> (4 * at)) as usize & 15]));
}
