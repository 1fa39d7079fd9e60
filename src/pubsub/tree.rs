//! Finds the subscriptions for a subject, in time that does not grow with the others.

use std::collections::{BTreeSet, HashMap};

use super::subject::{is_system, tokens};

/// Values filed under filters, one tree level a token. Wildcards are tokens like any other.
#[derive(Debug)]
pub struct SubjectTree<T> {
    children: HashMap<Box<[u8]>, Self>,
    values: BTreeSet<T>,
}

impl<T> Default for SubjectTree<T> {
    fn default() -> Self {
        Self { children: HashMap::new(), values: BTreeSet::new() }
    }
}

impl<T: Copy + Ord> SubjectTree<T> {
    /// Roughly the memory that a filter takes if it shares no branch with another.
    pub fn cost(filter: &[u8]) -> usize {
        // A map's smallest table has four slots.
        filter.len() + tokens(filter).count() * 4 * size_of::<(Box<[u8]>, Self)>()
    }

    /// Files `value` under a valid filter.
    pub fn insert(&mut self, filter: &[u8], value: T) {
        tokens(filter)
            .fold(self, |node, token| node.children.entry(token.into()).or_default())
            .values
            .insert(value);
    }

    /// Takes `value` from under `filter`, with the branches that only it needed.
    pub fn remove(&mut self, filter: &[u8], value: T) {
        self.remove_below(tokens(filter), value);
    }

    fn remove_below<'a>(&mut self, mut path: impl Iterator<Item = &'a [u8]>, value: T) {
        let Some(token) = path.next() else {
            self.values.remove(&value);
            return;
        };
        let Some(child) = self.children.get_mut(token) else { return };
        child.remove_below(path, value);
        if child.values.is_empty() && child.children.is_empty() {
            self.children.remove(token);
        }
    }

    /// Appends the values of every filter that matches a valid subject.
    pub fn collect(&self, subject: &[u8], found: &mut Vec<T>) {
        self.collect_below(tokens(subject), !is_system(subject), found);
    }

    fn collect_below<'a>(
        &self,
        mut path: impl Iterator<Item = &'a [u8]> + Clone,
        wildcards: bool,
        found: &mut Vec<T>,
    ) {
        let Some(token) = path.next() else { return found.extend(&self.values) };
        if let Some(exact) = self.children.get(token) {
            exact.collect_below(path.clone(), true, found);
        }
        if !wildcards {
            return;
        }
        if let Some(any) = self.children.get(&b"*"[..]) {
            any.collect_below(path, true, found);
        }
        if let Some(tail) = self.children.get(&b">"[..]) {
            found.extend(&tail.values);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, sample::select, test_runner::RngSeed};

    use super::*;
    use crate::pubsub::subject::{MAX_SUBJECT_BYTES, check_filter, matches};

    fn dotted(words: &'static [&'static str]) -> impl Strategy<Value = String> {
        vec(select(words), 1..4).prop_map(|words| words.join("."))
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn agrees_with_trying_every_filter(
            mut filters in vec(dotted(&["a", "b", "$RUMORD", "*", ">"]), 0..40),
            subject in dotted(&["a", "b", "$RUMORD"]),
        ) {
            filters.retain(|filter| check_filter(filter.as_bytes()).is_ok());
            let mut tree = SubjectTree::default();
            for (id, filter) in filters.iter().enumerate() {
                tree.insert(filter.as_bytes(), id);
            }
            for first in 0..filters.len() {
                let mut found = Vec::new();
                tree.collect(subject.as_bytes(), &mut found);
                found.sort_unstable();
                let expected = (first..filters.len()).filter(|&id| matches(filters[id].as_bytes(), subject.as_bytes()));
                prop_assert_eq!(found, expected.collect::<Vec<_>>());
                tree.remove(filters[first].as_bytes(), first);
            }
            prop_assert!(tree.children.is_empty());
        }
    }

    #[test]
    fn the_deepest_filter_fits_on_a_thread_stack() {
        let deepest = vec!["a"; MAX_SUBJECT_BYTES / 2].join(".");
        let (mut tree, mut found) = (SubjectTree::default(), Vec::new());
        tree.insert(deepest.as_bytes(), 1);
        tree.insert(deepest.as_bytes(), 2);
        tree.remove(deepest.as_bytes(), 1);
        tree.collect(deepest.as_bytes(), &mut found);
        assert_eq!(found, [2]);
    }
}
