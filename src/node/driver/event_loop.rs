//! Waits for something to do, and takes a turn, until the node ends.

use std::{io::ErrorKind, sync::Arc, time::Duration};

use mio::{Events, Poll};

use super::{heap::Heap, outlet::Outlet, shutdown::Phase};
use crate::{
    net,
    node::{
        base::{Clocks, Error, Source},
        bridge::Intake,
        clients::Renewal,
        cluster::{ArchiveThreads, CountStore, Gossip, Resolver, Store},
        monitoring::{Http, Telemetry},
        requests::{Addresses, Asker, Requests},
    },
    protocol::{Core, Memory, Time},
    turn,
    wording::Dialect,
};

const EVENTS_PER_TURN: usize = 1024;
const CHORE_INTERVAL: Duration = Duration::from_secs(1);

pub struct Driver {
    pub name: String,
    pub addresses: Addresses,
    pub core: Core,
    pub intake: Intake,
    pub(super) dialect: Arc<Dialect>,
    pub(super) poll: Poll,
    pub(super) gossip: Gossip,
    pub(super) outlet: Outlet,
    pub(super) http: Option<Http>,
    pub(super) requests: Requests,
    pub(super) resolver: Resolver,
    pub(super) _renewal: Option<Renewal>,
    pub(super) store: Option<Store>,
    pub(super) count_store: Option<CountStore>,
    pub(super) archive: Option<ArchiveThreads>,
    pub(super) telemetry: Telemetry,
    pub(super) clocks: Clocks,
    pub(super) heap: Heap,
    pub(super) next_chores: Time,
    pub(super) phase: Phase,
    /// Alternates, so that under backpressure neither clients nor the library take all the room.
    pub(super) clients_first: bool,
    /// The roster's version when the clients were last told of other nodes' client ports.
    pub(super) offered_version: Option<u64>,
    /// The accepted messages that the core had not taken when the node left.
    pub(super) abandoned: u64,
    /// Also set if that happened only while the node was leaving.
    pub(super) found_cluster: bool,
}

impl Driver {
    /// Runs until the node has left its cluster, or cannot go on.
    pub fn run(mut self) -> Result<(), Error> {
        let outcome = self.take_turns();
        self.outlet.subscribers.clients.drop_all(&mut self.outlet.hub, &self.core.peering(self.clocks.now()));
        self.outlet.hub.give_up_copies();
        if let Some(archive) = self.archive.take() {
            self.outlet.hub.replayer.durables.save(&mut self.core, self.clocks.time());
            archive.finish(&mut self.core);
        }
        outcome
    }

    fn take_turns(&mut self) -> Result<(), Error> {
        let mut events = Events::with_capacity(EVENTS_PER_TURN);
        loop {
            self.turn()?;
            let now = self.clocks.time();
            if matches!(self.phase, Phase::Flushing { until } if now >= until || self.outlet.is_drained()) {
                let never_sent =
                    if self.found_cluster { self.core.unsent() } else { self.core.counters().published };
                return match self.abandoned + never_sent {
                    0 => Ok(()),
                    count => Err(Error::Failed(format!(
                        "the last {count} messages were not sent: the cluster or its group was not found, or had no room"
                    ))),
                };
            }
            let deadline = self.deadline(now);
            // A replay never waits, so on a host with few cores whoever has a live message would wait out its time slice.
            if deadline <= now && !self.outlet.more && self.core.is_replaying_beside_live() {
                std::thread::yield_now();
            }
            match self.poll.poll(&mut events, (deadline != Time::NEVER).then(|| deadline.since(now))) {
                Err(error) if error.kind() != ErrorKind::Interrupted => {
                    return Err(Error::io("cannot poll")(error));
                }
                _ => events.iter().for_each(|event| self.handle_ready(event)),
            }
        }
    }

    fn deadline(&self, now: Time) -> Time {
        let can_hand_over = self.intake.backlog() > 0 && self.core.can_publish();
        let own = match self.phase {
            Phase::Running | Phase::LameDuck { .. } | Phase::HandingOver { .. } if can_hand_over => {
                Time::LONG_AGO
            }
            phase => phase.deadline(now),
        };
        let http = self.http.as_ref().map_or(Time::NEVER, Http::deadline);
        let parts = [
            self.gossip.deadline(),
            self.outlet.deadline(&self.core, now),
            self.requests.deadline(&self.core),
            http,
        ];
        parts.into_iter().fold(own, Time::min)
    }

    fn handle_ready(&mut self, event: &mio::event::Event) {
        match event.token().into() {
            Source::Inbox => {}
            Source::Gossip => self.gossip.handle_ready(),
            Source::Client(key) => self.outlet.subscribers.clients.handle_ready(key, event),
            Source::ClientListener => self.outlet.subscribers.clients.handle_listener_ready(),
            Source::Http(key) => self.http.iter_mut().for_each(|http| http.handle_ready(key)),
            Source::HttpListener => self.http.iter_mut().for_each(|http| http.listener.handle_ready()),
        }
    }

    fn turn(&mut self) -> Result<(), Error> {
        self.outlet.more = turn::take(self)?;

        let now = self.clocks.now();
        for (asker, answer) in self.requests.answered.drain(..) {
            match asker {
                Asker::Library(tell) => tell(answer),
                Asker::Client(to) => self.outlet.reply(&to, answer),
            }
        }
        self.outlet.flush(now.time, &self.core);
        let Outlet { hub, subscribers, .. } = &mut self.outlet;
        if self.phase.advance(now, &mut self.core, hub, subscribers, &self.intake) {
            self.abandoned = self.intake.backlog() + subscribers.clients.overflow().messages;
        }
        if let Some(mut http) = self.http.take() {
            http.serve(self.poll.registry(), now.time, self);
            self.http = Some(http);
        }
        if now.time >= self.next_chores {
            self.do_chores(now.time);
        }
        Ok(())
    }

    /// These need no deadline of their own, since the core has one every second.
    fn do_chores(&mut self, now: Time) {
        self.next_chores = now + CHORE_INTERVAL;
        self.core.set_address_lost(net::is_lost(self.addresses.gossip));
        self.core.set_port_symptom(self.outlet.subscribers.clients.certificate_symptom(self.clocks.now()));
        self.count_store.iter().for_each(CountStore::retry);
        self.telemetry.recent.take_reading(now, &self.core, self.gossip.socket.injected_drops());
        let Memory { retained, held, assembling, queued } = self.core.memory();
        self.heap.note_use(retained + held + assembling + queued);
    }
}
