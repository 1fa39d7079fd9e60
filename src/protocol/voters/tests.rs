//! The voter's stored state.

use omnipaxos::{
    ballot_leader_election::Ballot,
    storage::{Snapshot, Storage},
};
use rand::SeedableRng;

use super::{
    ledger::{Cut, Ledger, Lineage},
    note::Votes,
    state::{SharedState, State},
};
use crate::{
    stored::fixture,
    wire::{Mark, SenderId, Stretch, pinned::bytes},
    wording::{Dialect, Style},
};

fn voters() -> Vec<String> {
    ["a", "b", "c"].map(String::from).to_vec()
}

fn cut(number: u64, sender: u64, to: u64) -> Cut {
    let stretch = Stretch {
        sender: SenderId(sender),
        from: Mark::default(),
        to: Mark { index: to, messages: to },
        is_lost: false,
    };
    Cut { number, stretches: vec![stretch] }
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
    let stored = include_bytes!("../../../tests/stored/e9f00aa/undecided.state");
    assert_eq!(State::load(stored, "rumord", &voters()).unwrap(), *state().lock());
    assert_eq!(state().lock().to_bytes(), stored);
}

/// `tests/stored/README.md` says how these were made.
#[test]
fn the_states_that_released_voters_wrote_open_whole() {
    let first = [(0x132d_dbbc_59c4_f752, 3), (0xb8f2_ed92_c4b7_1b8c, 5), (0xb54b_7c70_88e8_245b, 262)];
    let second = [(0x83c8_c50b_35a6_f73b, 3), (0xba6a_ab6a_1280_de2f, 5), (0x6f76_86a0_8ede_3075, 262)];
    for (directory, runs, has_appendix) in [
        ("e9f00aa/single-voter", &[(0x8201_d812_f143_ec39, 3)][..], false),
        ("e9f00aa/voters", &first, false),
        ("0fbaa94/voters", &second, true),
    ] {
        let names = &voters()[..runs.len()];
        let published =
            runs.iter().map(|&(run, count)| (SenderId(run), Mark { index: count, messages: count }));
        for (rank, name) in names.iter().enumerate() {
            let stored = std::fs::read(fixture(&format!("{directory}/{name}/voter.state"))).unwrap();
            let mut state = State::load(&stored, "rumord", names).unwrap();
            // Nothing reads the ages in its cuts, so they are not written again.
            let mut ageless = crate::stored::voter::State::from_bytes(&stored).unwrap();
            let cuts = ageless.recent.iter_mut().chain(&mut ageless.log);
            cuts.flat_map(|cut| &mut cut.stretches).for_each(|stretch| stretch.age_millis = 0);
            assert_eq!(state.to_bytes(), ageless.to_bytes());
            assert_eq!(state.seen, Vec::from_iter(published.clone().map(|(run, _)| Some(run))));
            assert_eq!(state.votes().lineage.is_some(), has_appendix);
            assert_eq!(state.votes().promise != Ballot::default(), runs.len() > 1);
            let mut others = (0..runs.len()).filter(|&other| other != rank);
            assert!(others.all(|other| (state.remembered(other).lineage.is_some()) == has_appendix));
            assert!(!state.take_over(rank, SenderId(9)), "it is the voter's own");

            // Word of the last decision need not have reached the disk, so the log may still hold that cut.
            let mut ledger = state.ledger.clone();
            ledger.merge(Ledger::create(&SharedState::new(state).get_suffix(0).unwrap()));
            assert_eq!(ledger.ordered(), published.clone().collect(), "{directory}/{name}");
        }
    }
}

#[test]
fn what_is_remembered_of_the_others_is_stored_after_the_fields_of_format_one() {
    let (released, shared) = (include_bytes!("../../../tests/stored/e9f00aa/undecided.state"), state());
    let mut state = shared.lock();
    assert!(!state.take_over(1, SenderId(9)), "a state without an appendix counts as the voter's own");
    let votes = Votes { lineage: Some(Lineage(300)), ..state.votes() };
    state.seen[2] = Some(SenderId(8));
    state.remember(2, SenderId(8), votes);
    (state.seen[2], state.has_news) = (None, false);

    let stored = state.to_bytes();
    let appendix = stored[..stored.len() - 4].strip_prefix(&released[..released.len() - 4]).unwrap();
    let own = "01040002 01030001 8202";
    assert_eq!(appendix, bytes(&format!("01 03 00 00000000 00000000 00 00 {own} 01 ac02 {own}")));
    let mut loaded = State::load(&stored, "rumord", &voters()).unwrap();
    assert_eq!(loaded, *state);
    assert!(loaded.take_over(0, SenderId(9)), "it is another voter's");
}

#[test]
fn the_leaders_state_does_for_a_voter_that_stood_for_election_unheard() {
    let shared = state();
    let mut leader = shared.lock();
    leader.take_over(1, SenderId(9));
    let unheard = Votes { promise: Ballot::with(1, 4, 0, 3), ..leader.votes() };
    leader.remember(2, SenderId(8), unheard);
    assert!(leader.votes().is_behind(&unheard) && !leader.votes().is_behind(&leader.remembered(2)));
}

#[test]
fn the_lineage_outlasts_any_number_of_senders() {
    let founding = Lineage::draw(&mut rand::rngs::Xoshiro256PlusPlus::seed_from_u64(1));
    let mut ledger = Ledger::create(&[Cut { number: 1, stretches: vec![founding] }]);
    for number in 2..5000 {
        assert_eq!(ledger.lineage(), Some(Lineage(founding.to.index)));
        ledger.merge(Ledger::create(&[cut(number, number, 1)]));
    }
    assert!(
        (4096..4400).contains(&ledger.ordered().len()) && !ledger.ordered().contains_key(&founding.sender)
    );
}

#[test]
fn any_damage_and_any_other_cluster_is_refused() {
    let bytes = state().lock().to_bytes();
    let error = |bytes: &[u8], cluster, voters: &[String]| {
        State::load(bytes, cluster, voters).unwrap_err().word(&Dialect::of(Style::Flag))
    };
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
