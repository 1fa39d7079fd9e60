//! Which messages a caller's next confirmation covers: those since its last confirmation that had a final answer.

use std::collections::BTreeMap;

/// What the node knows of an asker's publishing.
#[derive(Clone, Copy, Default)]
pub struct Publishing {
    /// The node's messages up to this number are older than any of the asker's.
    pub older: u64,
    /// Grows whenever the asker publishes.
    pub own: u64,
}

/// A confirmation that is under way.
#[derive(Clone, Copy)]
pub struct Asked {
    /// It is about the node's messages that follow the first number, up to the second.
    pub after: u64,
    last: u64,
    own: u64,
}

/// By the serial number of a connection. The library has none.
#[derive(Default)]
pub struct Verdicts(BTreeMap<Option<u64>, (Asked, bool)>);

impl Verdicts {
    /// `last` is the node's latest message. After a failure the same messages are covered again, and so fail again,
    /// until the caller publishes more.
    pub fn ask(&self, asker: Option<u64>, Publishing { older, own }: Publishing, last: u64) -> Asked {
        let after = match self.0.get(&asker) {
            None => older,
            Some(&(earlier, is_confirmed)) if is_confirmed || own > earlier.own => earlier.last,
            Some((earlier, _)) => earlier.after,
        };
        Asked { after, last, own }
    }

    pub fn note(&mut self, asker: Option<u64>, asked: Asked, is_confirmed: bool) {
        if self.0.get(&asker).is_none_or(|(earlier, _)| earlier.last <= asked.last) {
            self.0.insert(asker, (asked, is_confirmed));
        }
    }

    pub fn forget(&mut self, serial: u64) {
        self.0.remove(&Some(serial));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loss_stands_until_its_asker_publishes_again() {
        let (mut verdicts, ask) = (Verdicts::default(), |own| Publishing { older: 3, own });
        let first = verdicts.ask(Some(1), ask(7), 10);
        verdicts.note(Some(1), first, false);
        assert_eq!([7, 8].map(|own| verdicts.ask(Some(1), ask(own), 20).after), [3, 10]);
        assert_eq!(verdicts.ask(Some(2), ask(8), 20).after, 3);
        verdicts.note(Some(1), first, true);
        assert_eq!(verdicts.ask(Some(1), ask(7), 20).after, 10);
    }
}
