//! The voter's stored state.

use omnipaxos::{
    ballot_leader_election::Ballot,
    storage::{Snapshot, Storage},
};

use super::{ledger::Ledger, *};

fn voters() -> Vec<String> {
    ["a", "b", "c"].map(String::from).to_vec()
}

fn cut(number: u64, sender: u64, to: u64) -> Cut {
    let run = Run {
        sender: SenderId(sender),
        from: Mark::default(),
        to: Mark { index: to, messages: to },
        age: Age::default(),
    };
    Cut { number, runs: vec![run] }
}

fn state() -> SharedState {
    let mut shared = SharedState::new(State::new("rumord", voters()));
    let mut ledger = Ledger::default();
    ledger.merge(Ledger::create(&(1..=257).map(|number| cut(number, 7, number)).collect::<Vec<_>>()));
    shared.set_promise(Ballot::with(1, 4, 0, 2)).unwrap();
    shared.set_accepted_round(Ballot::with(1, 3, 0, 1)).unwrap();
    shared.set_snapshot(Some(ledger)).unwrap();
    shared.set_compacted_idx(257).unwrap();
    shared.set_decided_idx(257).unwrap();
    shared.append_entry(cut(258, 8, 1)).unwrap();
    shared.lock().seen[1] = Some(SenderId(7));
    shared.lock().version = 0;
    shared
}

/// If this fails, directories that users have written no longer open.
#[test]
fn format_one_opens_whole() {
    let stored = include_bytes!("format-1.state");
    assert_eq!(State::load(stored, "rumord", &voters()).unwrap(), *state().lock());
    assert_eq!(state().lock().to_bytes(), stored);
}

#[test]
fn any_damage_and_any_other_cluster_is_refused() {
    let bytes = state().lock().to_bytes();
    let error = |bytes: &[u8], cluster, voters: &[String]| State::load(bytes, cluster, voters).unwrap_err().0;
    for at in 0..bytes.len() {
        let mut flipped = bytes.clone();
        flipped[at] ^= 0x10;
        assert!(error(&flipped, "rumord", &voters()).contains("damaged"));
        assert!(error(&bytes[..at], "rumord", &voters()).contains("damaged"));
    }
    assert!(error(&bytes, "other", &voters()).contains("belongs to the cluster"));
    assert!(error(&bytes, "rumord", &voters()[..2]).contains("--voters has changed"));
}

#[test]
fn the_leaders_cuts_replace_a_followers_undecided_ones() {
    let mut ledger = Ledger::create(&[cut(1, 7, 1), cut(2, 8, 5)]);
    ledger.merge(Ledger::create(&[cut(2, 7, 3)]));
    assert_eq!(
        ledger.ordered().into_iter().map(|(sender, mark)| (sender.0, mark.index)).collect::<Vec<_>>(),
        [(7, 3)]
    );
}
