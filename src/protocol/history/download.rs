//! Asks peers for their histories, and unpacks what comes on the link.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;

use super::{packing, position::Position};
use crate::{
    protocol::{
        delivery::Entry,
        env::Env,
        link::{Channel, HISTORY_CHANNELS, Links},
        peers::Peers,
        time::Time,
    },
    wire::{self, Ending, HistoryPart, SenderId, Service},
};

/// A download or an upload ends if its peer is silent for so long, or nobody reads it.
pub const PATIENCE: Duration = Duration::from_secs(3);

pub enum Downloaded {
    Entry(Entry),
    Wait,
    Ended(Ending),
    /// The peer is silent, or makes no sense.
    Failed,
}

struct Download {
    /// The answer comes on this, and the request has gone on the one of the same number.
    channel: Channel,
    began: Time,
    last_read: Time,
    /// What is left of the latest part. Its dates count from `zero`, or from a little earlier.
    entries: Bytes,
    zero: Time,
    ending: Option<Ending>,
}

#[derive(Default)]
pub struct Downloads {
    /// By the numbers of their requests.
    open: BTreeMap<u32, Download>,
    requests: u32,
}

impl Downloads {
    /// Asks a peer for what follows a position. Returns the download's number, unless there are too many.
    pub fn open(&mut self, env: &mut Env, peer: SenderId, position: &Position) -> Option<u32> {
        let number = (0..HISTORY_CHANNELS)
            .find(|&number| self.open.values().all(|other| other.channel.number != number))?;
        let (channel, now) = (Channel { service: Service::History, peer, number }, env.clock.now);
        let download =
            Download { channel, began: now, last_read: now, entries: Bytes::new(), zero: now, ending: None };
        self.requests = self.requests.wrapping_add(1);
        env.links.open(download.request_channel());
        env.links.send(
            download.request_channel(),
            &wire::encode(&(self.requests, position.to_request(&env.clock))),
        );
        self.open.insert(self.requests, download);
        Some(self.requests)
    }

    pub fn close(&mut self, links: &mut Links, download: u32) {
        if let Some(download) = self.open.remove(&download) {
            links.close(download.request_channel());
            links.refuse(download.channel);
        }
    }

    pub fn advance(&mut self, env: &mut Env, peers: &Peers) {
        let is_over = |download: &Download| {
            env.clock.watched(download.last_read) >= PATIENCE || !peers.roster.is_live(download.channel.peer)
        };
        for number in Vec::from_iter(
            self.open.iter().filter(|(_, download)| is_over(download)).map(|(&number, _)| number),
        ) {
            self.close(&mut env.links, number);
        }
        // An answer may begin to arrive after its download has been closed.
        for channel in env.links.take_active(Service::History) {
            if self.open.values().all(|download| download.channel != channel) {
                env.links.refuse(channel);
            }
        }
    }

    pub fn poll(&mut self, env: &mut Env, number: u32) -> Downloaded {
        self.open.get_mut(&number).map_or(Downloaded::Failed, |download| download.poll(env, number))
    }
}

impl Download {
    fn request_channel(&self) -> Channel {
        Channel { service: Service::HistoryRequests, ..self.channel }
    }

    fn poll(&mut self, Env { clock, links, .. }: &mut Env, request: u32) -> Downloaded {
        self.last_read = clock.now;
        while self.entries.is_empty() {
            if let Some(ending) = self.ending {
                return Downloaded::Ended(ending);
            }
            let Some(message) = links.receive(self.channel) else {
                let heard =
                    links.last_segment(self.channel).max(links.receipts(self.request_channel()).heard);
                return if clock.watched(heard.max(self.began)) < PATIENCE {
                    Downloaded::Wait
                } else {
                    Downloaded::Failed
                };
            };
            // The channel may still bring the answer to an earlier request.
            if let Some(part) = message.decode().filter(|part: &HistoryPart| part.request == request) {
                (self.entries, self.ending, self.zero) = (part.entries, part.ending, message.session_began);
            }
        }
        let mut rest = &self.entries[..];
        let Ok(entry) = packing::unpack(&mut rest, self.zero) else { return Downloaded::Failed };
        self.entries = self.entries.slice_ref(rest);
        Downloaded::Entry(entry.no_later_than(clock.now))
    }
}
