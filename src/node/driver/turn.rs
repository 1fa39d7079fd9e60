//! One turn of the event loop. Every step of it is bounded, so no source of work starves another.

use std::{io::ErrorKind, sync::Arc, time::Duration};

use mio::{Events, Poll};

use super::{
    heap::Heap,
    outlet::Outlet,
    shutdown::{LAST_FLUSH_TIME, Phase},
};
use crate::{
    net,
    node::{
        base::{Clocks, Error, Source},
        bridge::{Command, Intake},
        clients::Renewal,
        cluster::{ArchiveThreads, CountStore, Gossip, Resolver, Store},
        monitoring::{Http, Site, Telemetry},
        requests::{Addresses, Answer, Asker, NodeSnapshot, Question, ReachReport, Request, Requests},
    },
    protocol::{Core, Event, Memory, Now, Time},
    pubsub::Hub,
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
            self.core.deadline(),
            self.core.archive_deadline(),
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
        // Datagrams before commands: whoever subscribed before a message was sent is then in time.
        self.gossip.receive(&mut self.core, &self.clocks);
        let now = self.clocks.now();
        self.outlet.hub.listen(&mut self.core, now);
        for (after, command) in self.intake.collect() {
            self.obey(command, after, now)?;
        }
        self.offer_client_ports();
        self.outlet.subscribers.clients.accept(self.poll.registry(), now.time, self.core.is_ready());
        self.take_input(now);
        self.advance(now)?;

        let now = self.clocks.now();
        self.outlet.deliver(&mut self.core, now, &mut self.telemetry, self.intake.inbox());
        self.intake.set_pauses(self.outlet.hub.pauses());
        self.advance(now)?;
        self.drain_core(now.time)?;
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

    fn offer_client_ports(&mut self) {
        let (clients, version) = (&mut self.outlet.subscribers.clients, self.core.roster_version());
        if clients.is_listening() && self.offered_version.replace(version) != Some(version) {
            clients.offer(self.core.client_addrs());
        }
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

    fn advance(&mut self, now: Now) -> Result<(), Error> {
        self.core.advance(now);
        self.gossip.send(&mut self.core, self.poll.registry(), now.time)
    }

    fn obey(&mut self, command: Command, after: u64, now: Now) -> Result<(), Error> {
        match command {
            Command::Subscribe(feed, queue) => {
                self.outlet.subscribers.feeds.add(&mut self.outlet.hub, feed, queue)
            }
            Command::Replay(feed, start, placed) => self.outlet.subscribers.feeds.add_replay(
                (&mut self.core, now, &mut self.outlet.hub),
                feed,
                start,
                placed,
            ),
            Command::Call(call) => {
                self.outlet.subscribers.feeds.calls.add(&mut self.outlet.hub, now.time, call)
            }
            Command::Archived(outcome) => self.core.handle_archive(now, outcome),
            Command::Unsubscribe(id) => self.outlet.subscribers.feeds.remove(&mut self.outlet.hub.engine, id),
            Command::Request(request) => self.ask(request, after, now.time),
            Command::Record(id, state) => self.intake.record_at(after, id, state),
            Command::Join(seeds) => {
                tracing::info!("reloaded {} seeds", seeds.len());
                self.telemetry.seed_reloads += 1;
                if let Err(error) = self.resolver.set_seeds(seeds) {
                    tracing::error!("cannot start a thread to look the seeds up: {error}");
                }
            }
            Command::Seeds { addrs, are_some_unresolved } => {
                self.core.set_seeds(now, addrs);
                self.core.set_seeds_unresolved(are_some_unresolved);
            }
            Command::Keys(keys) => {
                tracing::info!("reloaded {} keys", keys.len());
                self.telemetry.keys = keys.len();
                self.telemetry.key_reloads += 1;
                self.core.set_keys(keys);
            }
            Command::Credentials(credentials) => {
                tracing::info!("reloaded the client port's logins and certificates");
                self.outlet.subscribers.clients.set_credentials(
                    credentials,
                    &mut self.outlet.hub.engine,
                    now.time,
                );
            }
            Command::Tls(tls) => {
                tracing::info!("the TLS files have changed, and are in force");
                self.outlet.subscribers.clients.set_tls(tls);
            }
            Command::Persisted(outcome) => {
                let dir =
                    self.store.as_ref().map(|store| store.dir.display().to_string()).unwrap_or_default();
                outcome.map_err(Error::io(format!(
                    "stopping, since a vote cannot be stored in {} {dir}",
                    self.dialect.data_dir
                )))?;
                self.core.handle_persisted(now);
            }
            Command::Stop(grace) => {
                self.phase.stop(now.time + grace, &mut self.core, &mut self.outlet.subscribers)
            }
        }
        Ok(())
    }

    fn ask(&mut self, request: Request, after: u64, now: Time) {
        let answer = match request.question {
            Question::Status => Ok(Answer::Status(Box::new(self.status()))),
            Question::Metrics => Ok(Answer::Metrics(self.metrics_text())),
            Question::Acknowledged => Ok(Answer::Done),
            Question::DeleteDurable(name) => {
                let Hub { replayer, engine, .. } = &mut self.outlet.hub;
                replayer.close_ended(&mut self.core, engine);
                replayer.durables.delete(&name).map(|()| Answer::Done).map_err(Error::Invalid)
            }
            Question::Ready
            | Question::Confirm(..)
            | Question::Forget(_)
            | Question::Snapshot
            | Question::Reach { .. } => {
                let overflow = self.outlet.subscribers.clients.overflow().latest;
                return self.requests.add(request, after, overflow, now);
            }
        };
        self.requests.answered.push((request.asker, answer));
    }

    fn take_input(&mut self, now: Now) {
        self.clients_first ^= self.core.can_publish();
        if !self.clients_first {
            self.intake.publish(&mut self.core, &mut self.outlet.hub, now);
        }
        for (to, question) in self.outlet.subscribers.clients.serve(&mut self.core, &mut self.outlet.hub, now)
        {
            match question {
                Ok((question, timeout)) => {
                    self.ask(Request { question, timeout, asker: Asker::Client(to) }, 0, now.time)
                }
                Err(error) => self.requests.answered.push((Asker::Client(to), Err(error))),
            }
        }
        self.intake.publish(&mut self.core, &mut self.outlet.hub, now);
        for client in self.outlet.subscribers.clients.departed.drain(..) {
            self.requests.abandon(&mut self.core, client);
        }
        let released = self.outlet.subscribers.clients.overflow().released();
        self.requests.start(&mut self.core, now, self.intake.handed(), released);
    }

    fn drain_core(&mut self, now: Time) -> Result<(), Error> {
        while let Some(event) = self.core.poll_event() {
            match event {
                Event::Joined => {
                    tracing::info!("joined the cluster");
                    self.found_cluster = true;
                    self.resolver.handle_joined();
                }
                Event::Member(member) => {
                    self.found_cluster = true;
                    self.outlet.announce_member(&member);
                }
                Event::Warning(warning) => tracing::warn!("{}", warning.word(&self.dialect)),
                Event::Problem(symptom) => {
                    let problem = symptom.to_problem(&self.dialect);
                    tracing::warn!("problem {}: {}", problem.kind, problem.text);
                }
                Event::Recovered => tracing::info!("the problems are over"),
                Event::Confirmed(ticket, outcome) => self.requests.finish_confirmation(ticket, outcome),
                Event::Surveyed(ticket, survey) => {
                    self.requests.finish(ticket, Ok(Answer::Reach(Box::new(ReachReport::new(&survey)))));
                }
                Event::Snapshot(ticket, parts) => {
                    let answer = parts
                        .map(|parts| Answer::Snapshot(parts.into_iter().map(NodeSnapshot::new).collect()));
                    self.requests.finish(ticket, answer.map_err(Error::Failed));
                }
                Event::Left => self.phase = Phase::Flushing { until: now + LAST_FLUSH_TIME },
                Event::Fatal(reason) => return Err(Error::Failed(reason.word(&self.dialect))),
            }
        }
        while let Some(sample) = self.core.poll_sample() {
            self.telemetry.record(sample);
        }
        if let Some(store) = &self.store
            && let Some(state) = self.core.poll_persist()
        {
            store.write(state);
        }
        if let Some(store) = &self.count_store
            && let Some(count) = self.core.poll_count()
        {
            store.write(count);
        }
        self.archive.iter().for_each(|archive| archive.serve(&mut self.core));
        Ok(())
    }
}
