//! A subject tree that remembers its last answer, since messages come in runs of one subject.

use super::{
    subject::{check_subject, is_system},
    tree::SubjectTree,
};
use crate::wire::Group;

/// Finds who gets a published message.
#[derive(Debug)]
pub struct Matcher<T> {
    tree: SubjectTree<T>,
    /// `found` is always the answer for `subject`. The empty subject matches nothing.
    subject: Vec<u8>,
    found: Vec<T>,
}

impl<T> Default for Matcher<T> {
    fn default() -> Self {
        Self { tree: SubjectTree::default(), subject: Vec::new(), found: Vec::new() }
    }
}

impl<T: Copy + Ord> Matcher<T> {
    /// The tree, for reading.
    pub fn tree(&self) -> &SubjectTree<T> {
        &self.tree
    }

    /// The tree, for a change.
    pub fn tree_mut(&mut self) -> &mut SubjectTree<T> {
        self.subject.clear();
        self.found.clear();
        &mut self.tree
    }

    /// The values whose filters match. There are none for a subject that nobody may publish to,
    /// so no message from the network can break a client's protocol or pose as an event.
    #[inline]
    pub fn lookup(&mut self, subject: &[u8]) -> &[T] {
        if self.subject != subject {
            subject.clone_into(&mut self.subject);
            self.found.clear();
            if check_subject(subject).is_ok() && !is_system(subject) {
                self.tree.collect(subject, &mut self.found);
            }
        }
        &self.found
    }
}

/// For the members of queue groups. A matcher is used through these or through `lookup`, never both.
impl<T: Copy + Ord> Matcher<(Group, T)> {
    /// As [`lookup`](Self::lookup), in the order of the groups.
    #[inline]
    pub fn lookup_groups(&mut self, subject: &[u8]) -> &[(Group, T)] {
        if self.subject != subject {
            self.lookup(subject);
            self.found.sort_unstable();
        }
        &self.found
    }

    /// One group's part of that, without a look at the others.
    #[inline]
    pub fn lookup_group(&mut self, subject: &[u8], group: Group) -> &[(Group, T)] {
        let found = self.lookup_groups(subject);
        let found = &found[found.partition_point(|&(other, _)| other < group)..];
        &found[..found.partition_point(|&(other, _)| other == group)]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_is_seen_at_once_and_forbidden_subjects_match_nothing() {
        let mut matcher = Matcher::default();
        assert!(matcher.lookup(b"a").is_empty());
        matcher.tree_mut().insert(b">", 1);
        matcher.tree_mut().insert(b"$RUMORD.gap", 2);
        assert_eq!(matcher.lookup(b"a"), [1]);
        for forbidden in ["", "a\r\nPING", "a.*", "$RUMORD.gap"] {
            assert!(matcher.lookup(forbidden.as_bytes()).is_empty(), "{forbidden:?}");
        }
    }
}
