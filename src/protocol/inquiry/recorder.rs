//! One node's part in Chandy and Lamport's snapshots. Each sender's stream is a FIFO channel to
//! every node: a node records itself at the first marker that it delivers and sends its own, and
//! what it then delivers from a sender before that sender's marker was in flight.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::Duration,
};

use bytes::Bytes;

use crate::{
    protocol::{
        output::{Batch, Gap, NodeSnapshot},
        peers::{Peers, Roster},
        time::Time,
    },
    wire::SenderId,
};

const MAX_RECORDINGS: usize = 16;
const RECORDING_LIFE: Duration = Duration::from_secs(120);
/// Ids kept after their recording is gone, so that a late marker starts no new wave.
const IDS_REMEMBERED: usize = 1024;
const MAX_CAPTURED_BYTES: usize = 4 << 20;
const CAPTURE_OVERHEAD: usize = 32;

struct Recording {
    id: u64,
    began: Time,
    part: NodeSnapshot,
    /// Whether the node's own state is in `part` yet.
    recorded: bool,
    /// Members whose markers are due, and senders whose markers have come.
    open: BTreeSet<SenderId>,
    closed: BTreeSet<SenderId>,
    captured_bytes: usize,
    /// Senders with a gap between the snapshot point and their marker.
    gapped: BTreeSet<SenderId>,
}

impl Recording {
    /// Until the node has recorded itself, nobody knows whether an application takes part.
    fn captures(&self, sender: SenderId) -> bool {
        !self.closed.contains(&sender) && (!self.recorded || self.part.state.is_some())
    }
}

impl NodeSnapshot {
    pub(super) fn keep_senders(&mut self, keep: impl Fn(SenderId) -> bool) {
        self.delivered.retain(|&sender, _| keep(sender));
        self.in_flight.retain(|&sender, _| keep(sender));
        self.in_flight_messages.retain(|&(sender, ..)| keep(sender));
    }
}

#[derive(Default)]
pub struct Recorder {
    recordings: VecDeque<Recording>,
    known: VecDeque<u64>,
}

impl Recorder {
    pub fn knows(&self, id: u64) -> bool {
        self.known.contains(&id)
    }

    /// Makes this the snapshot point. Each sender's next batch or marker then shows how far it had been delivered.
    pub fn begin(&mut self, now: Time, peers: &Peers, id: u64) {
        self.known.truncate(IDS_REMEMBERED - 1);
        self.known.push_front(id);
        self.recordings.truncate(MAX_RECORDINGS - 1);
        let part = NodeSnapshot {
            name: peers.roster.name_of(peers.me),
            sender: peers.me,
            sent: 0,
            delivered: BTreeMap::new(),
            in_flight: BTreeMap::new(),
            state: None,
            in_flight_messages: Vec::new(),
        };
        let open = peers.roster.live().iter().copied().collect();
        let closed = BTreeSet::new();
        self.recordings.push_front(Recording {
            id,
            began: now,
            part,
            recorded: false,
            open,
            closed,
            captured_bytes: 0,
            gapped: BTreeSet::new(),
        });
    }

    /// Records the node's own state. Returns whether its marker must be sent now.
    pub fn record(&mut self, id: u64, sent: u64, state: Option<Bytes>) -> bool {
        let Some(recording) =
            self.recordings.iter_mut().find(|recording| recording.id == id && !recording.recorded)
        else {
            return false;
        };
        if state.is_none() {
            (recording.part.in_flight_messages, recording.captured_bytes) = (Vec::new(), 0);
        }
        recording.part.state = state;
        (recording.recorded, recording.part.sent) = (true, sent);
        true
    }

    pub fn note_marker(&mut self, id: u64, sender: SenderId, sent: u64) {
        if let Some(recording) = self.recordings.iter_mut().find(|recording| recording.id == id) {
            recording.open.remove(&sender);
            recording.closed.insert(sender);
            if *recording.part.in_flight.entry(sender).or_default() == 0 {
                recording.part.delivered.insert(sender, sent);
            }
        }
    }

    pub fn note_batch(&mut self, batch: &Batch) {
        for recording in
            self.recordings.iter_mut().filter(|recording| !recording.closed.contains(&batch.sender))
        {
            let in_flight = recording.part.in_flight.entry(batch.sender).or_default();
            if *in_flight == 0 {
                recording.part.delivered.insert(batch.sender, batch.first_seq - 1);
            }
            *in_flight += batch.messages.len() as u64;
            if !recording.captures(batch.sender) {
                continue;
            }
            for (seq, message) in (batch.first_seq..).zip(batch.messages.iter()) {
                recording.captured_bytes += message.len() + CAPTURE_OVERHEAD;
                if recording.captured_bytes > MAX_CAPTURED_BYTES {
                    break;
                }
                recording.part.in_flight_messages.push((batch.sender, seq, Bytes::copy_from_slice(message)));
            }
        }
    }

    pub fn note_gap(&mut self, gap: &Gap) {
        for recording in
            self.recordings.iter_mut().filter(|recording| !recording.closed.contains(&gap.sender))
        {
            recording.gapped.insert(gap.sender);
        }
    }

    /// This node's part or the reason why it has none, once that is settled.
    pub fn report(&self, roster: &Roster, id: u64) -> Option<Result<NodeSnapshot, String>> {
        let recording = self.recordings.iter().find(|recording| recording.id == id && recording.recorded)?;
        let takes_part =
            |sender: &&SenderId| recording.open.contains(sender) || recording.closed.contains(sender);
        if let Some(&sender) = recording.gapped.iter().find(takes_part) {
            return Some(Err(format!(
                "messages of {} that were in flight to it are lost",
                roster.name_of(sender)
            )));
        }
        if recording.captured_bytes > MAX_CAPTURED_BYTES {
            return Some(Err("more than 4 MiB of messages were in flight to it".into()));
        }
        // Whether a member that has died counts is for the asking node to say.
        recording.open.iter().all(|&member| !roster.is_live(member)).then(|| {
            let mut part = recording.part.clone();
            part.keep_senders(|sender| recording.closed.contains(&sender));
            Ok(part)
        })
    }

    pub fn sweep(&mut self, now: Time) {
        self.recordings.retain(|recording| now.since(recording.began) < RECORDING_LIFE);
    }
}
