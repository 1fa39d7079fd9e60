//! The bytes of the voters' notes, with the messages of omnipaxos inside them.
//! `wire::pinned` has the rules.

use omnipaxos::{
    ClusterConfig,
    ballot_leader_election::Ballot,
    messages::{Message, ballot_leader_election::*, sequence_paxos::*},
    storage::{Snapshot, SnapshotType, StopSign},
    util::{FlexibleQuorum, LogSync, SequenceNumber},
};
use serde_json::json;

use super::{
    ledger::{Cut, Ledger, Lineage},
    note::{Note, Report, Role, Verdict, Votes},
};
use crate::wire::pinned::{A, A_HEX, B, B_HEX, MARK, MARK_HEX, RUN_HEX, pin_variants, stretch};

const N: Ballot = Ballot { config_id: 1001, n: 1002, priority: 1003, pid: 1004 };
const N_HEX: &str = "e907 ea07 eb07 ec07";
const OLD: Ballot = Ballot { config_id: 2001, n: 2002, priority: 2003, pid: 2004 };
const OLD_HEX: &str = "d10f d20f d30f d40f";
const SEQ: SequenceNumber = SequenceNumber { session: 3001, counter: 3002 };
const SEQ_HEX: &str = "b917 ba17";
const STOP_HEX: &str = "f12e 02 f22e f32e 01 f42e f52e 01 02 f1f2";

fn cut() -> Cut {
    Cut { number: 5001, stretches: vec![stretch()] }
}

/// Its fields are private, and it takes hundreds of stretches to fill `older` by merging.
fn ledger() -> Ledger {
    let older = json!({ A.to_string(): [[MARK.index, MARK.messages], 5000] });
    let mut ledger: Ledger = serde_json::from_value(json!({ "older": older, "recent": [] })).unwrap();
    ledger.merge(Ledger::create(&[cut()]));
    ledger
}

fn stop_sign() -> StopSign {
    let flexible_quorum = Some(FlexibleQuorum { read_quorum_size: 6004, write_quorum_size: 6005 });
    let next_config = ClusterConfig { configuration_id: 6001, nodes: vec![6002, 6003], flexible_quorum };
    StopSign { next_config, metadata: Some(vec![0xf1, 0xf2]) }
}

#[rustfmt::skip]
fn paxos_messages() -> Vec<(PaxosMsg<Cut>, String)> {
    let (n, n_accepted, seq_num, decided_idx, accepted_idx) = (N, OLD, SEQ, 4001, 4002);
    let sync = |decided_snapshot, stopsign| {
        LogSync { decided_snapshot, suffix: vec![cut()], sync_idx: 4003, stopsign }
    };
    let promise = |log_sync| {
        PaxosMsg::Promise(Promise { n, n_accepted, decided_idx, accepted_idx, log_sync })
    };
    let accept_sync = |log_sync| PaxosMsg::AcceptSync(AcceptSync { n, seq_num, decided_idx, log_sync });
    let cut_hex = format!("8927 01 {RUN_HEX}");
    let ledger_hex = format!("01 {A_HEX} {MARK_HEX} 8827 01 {cut_hex}");
    vec![
        (PaxosMsg::PrepareReq(PrepareReq { n }), format!("00 {N_HEX}")),
        (PaxosMsg::Prepare(Prepare { n, decided_idx, n_accepted, accepted_idx }),
            format!("01 {N_HEX} a11f {OLD_HEX} a21f")),
        (promise(None), format!("02 {N_HEX} {OLD_HEX} a11f a21f 00")),
        (promise(Some(sync(Some(SnapshotType::Delta(ledger())), None))),
            format!("02 {N_HEX} {OLD_HEX} a11f a21f 01 01 01 {ledger_hex} 01 {cut_hex} a31f 00")),
        (accept_sync(sync(Some(SnapshotType::Complete(ledger())), None)),
            format!("03 {N_HEX} {SEQ_HEX} a11f 01 00 {ledger_hex} 01 {cut_hex} a31f 00")),
        (accept_sync(sync(None, Some(stop_sign()))),
            format!("03 {N_HEX} {SEQ_HEX} a11f 00 01 {cut_hex} a31f 01 {STOP_HEX}")),
        (PaxosMsg::AcceptDecide(AcceptDecide { n, seq_num, decided_idx, entries: vec![cut(), cut()] }),
            format!("04 {N_HEX} {SEQ_HEX} a11f 02 {cut_hex} {cut_hex}")),
        (PaxosMsg::Accepted(Accepted { n, accepted_idx }), format!("05 {N_HEX} a21f")),
        (PaxosMsg::NotAccepted(NotAccepted { n }), format!("06 {N_HEX}")),
        (PaxosMsg::Decide(Decide { n, seq_num, decided_idx }), format!("07 {N_HEX} {SEQ_HEX} a11f")),
        (PaxosMsg::ProposalForward(vec![cut()]), format!("08 01 {cut_hex}")),
        (PaxosMsg::Compaction(Compaction::Trim(4004)), "09 00 a41f".into()),
        (PaxosMsg::Compaction(Compaction::Snapshot(None)), "09 01 00".into()),
        (PaxosMsg::Compaction(Compaction::Snapshot(Some(4005))), "09 01 01 a51f".into()),
        (PaxosMsg::AcceptStopSign(AcceptStopSign { n, seq_num, ss: stop_sign() }),
            format!("0a {N_HEX} {SEQ_HEX} {STOP_HEX}")),
        (PaxosMsg::ForwardStopSign(stop_sign()), format!("0b {STOP_HEX}")),
    ]
}

fn heartbeats() -> Vec<(HeartbeatMsg, String)> {
    let reply = HeartbeatReply { round: 7002, ballot: N, leader: OLD, happy: true };
    vec![
        (HeartbeatMsg::Request(HeartbeatRequest { round: 7001 }), "00 d936".into()),
        (HeartbeatMsg::Reply(reply), format!("01 da36 {N_HEX} {OLD_HEX} 01")),
    ]
}

fn library_messages() -> Vec<(Message<Cut>, String)> {
    let (from, to) = (8001, 8002);
    let paxos = paxos_messages().into_iter().map(|(msg, hex)| {
        (Message::SequencePaxos(PaxosMessage { from, to, msg }), format!("00 c13e c23e {hex}"))
    });
    let elections = heartbeats()
        .into_iter()
        .map(|(msg, hex)| (Message::BLE(BLEMessage { from, to, msg }), format!("01 c13e c23e {hex}")));
    paxos.chain(elections).collect()
}

#[test]
fn every_message_of_omnipaxos_has_these_bytes() {
    pin_variants(&paxos_messages());
    pin_variants(&heartbeats());
    pin_variants(&library_messages());
}

#[test]
fn every_note_has_these_bytes() {
    let voters = vec!["east".into(), "west".into()];
    let votes = Votes { lineage: Some(Lineage(9001)), promise: N, accepted: (OLD, 9002) };
    let report = Report { votes, role: Role::Stalled, verdict: Some(Verdict::Forgetful) };
    let mut notes = vec![
        (Note::Report(report), format!("00 01 a946 {N_HEX} {OLD_HEX} aa46 02 01 03")),
        (Note::Hello(voters), "01 02 04 65617374 04 77657374".into()),
        (Note::Holds(vec![(A, MARK), (B, MARK)]), format!("03 02 {A_HEX} {MARK_HEX} {B_HEX} {MARK_HEX}")),
    ];
    for (message, hex) in library_messages() {
        notes.push((Note::Paxos(Box::new(message)), format!("02 {hex}")));
    }
    pin_variants(&notes);
    pin_variants(&[(Role::Applicant, "00"), (Role::Voting, "01"), (Role::Stalled, "02")]);
    use Verdict::*;
    pin_variants(&[
        (Accepted, "00"),
        (OtherVoters, "01"),
        (Foreign, "02"),
        (Forgetful, "03"),
        (Duplicate, "04"),
    ]);
}
