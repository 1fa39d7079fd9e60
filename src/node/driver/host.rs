//! A real node's part in each step of a turn.

use super::{
    event_loop::Driver,
    outlet::Subscribers,
    shutdown::{LAST_FLUSH_TIME, Phase},
};
use crate::{
    node::{
        base::Error,
        bridge::{Command, SnapshotRequest},
        monitoring::Site,
        requests::{Answer, Asker, NodeSnapshot, Question, ReachReport, Request},
    },
    protocol::{Batch, Core, Event, Gap, Now, Sample, SnapshotId, Time},
    pubsub::{Hub, engine::ClientId},
    turn::{DiskJob, Host},
};

impl Host for Driver {
    type Subscribers = Subscribers;
    type Error = Error;

    #[inline]
    fn parts(&mut self) -> (&mut Core, Option<(&mut Hub, &mut Subscribers)>) {
        (&mut self.core, Some((&mut self.outlet.hub, &mut self.outlet.subscribers)))
    }

    fn now(&self) -> Now {
        self.clocks.now()
    }

    fn receive(&mut self) {
        self.gossip.receive(&mut self.core, &self.clocks);
    }

    fn take_input(&mut self, now: Now) -> Result<(), Error> {
        for (after, command) in self.intake.collect() {
            self.obey(command, after, now)?;
        }
        self.offer_client_ports();
        self.outlet.subscribers.clients.accept(self.poll.registry(), now.time, self.core.has_joined());
        self.serve_users(now);
        Ok(())
    }

    fn send(&mut self, now: Now) -> Result<(), Error> {
        self.gossip.send(&mut self.core, self.poll.registry(), now.time)
    }

    fn begin_deliveries(&mut self, now: Now) -> usize {
        // Workers are judged first, since what this turn delivers has had no chance to be read.
        let Subscribers { clients, feeds } = &mut self.outlet.subscribers;
        feeds.workers.review(&mut self.outlet.hub, &self.core.peering(now));
        clients.review_workers(&mut self.outlet.hub, &self.core.peering(now));
        self.outlet.room()
    }

    #[inline]
    fn note_batch(&mut self, now: Now, batch: &Batch) {
        self.telemetry.record_delivery(batch, now);
    }

    fn announce_gap(&mut self, now: Now, gap: Gap) {
        self.outlet.announce_gap(gap, now.time);
    }

    fn record_snapshot(&mut self, now: Now, id: SnapshotId) {
        let request = || SnapshotRequest::new(id, self.intake.inbox().clone());
        if !self.outlet.subscribers.feeds.request_snapshot(request) {
            self.core.record_snapshot(now, id, None);
        }
    }

    fn warn_clients(&mut self, _: Now, text: &str, clients: Vec<ClientId>) {
        clients.into_iter().for_each(|client| self.outlet.subscribers.clients.send_error(client, text));
    }

    fn end_deliveries(&mut self, _: Now) {
        self.outlet.subscribers.feeds.confirm(&mut self.outlet.hub);
        self.intake.set_pauses(self.outlet.hub.pauses());
    }

    fn handle_event(&mut self, now: Now, event: Event) -> Result<(), Error> {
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
                let answer =
                    parts.map(|parts| Answer::Snapshot(parts.into_iter().map(NodeSnapshot::new).collect()));
                self.requests.finish(ticket, answer.map_err(Error::Failed));
            }
            Event::Left => self.phase = Phase::Flushing { until: now.time + LAST_FLUSH_TIME },
            Event::Fatal(reason) => return Err(Error::Failed(reason.word(&self.dialect))),
        }
        Ok(())
    }

    fn record(&mut self, sample: Sample) {
        self.telemetry.record(sample);
    }

    fn has_directory(&self) -> bool {
        self.count_store.is_some()
    }

    fn begin_disk_job(&mut self, job: DiskJob) {
        const OPENED: &str = "the core has jobs only for the files that were opened for it";
        match job {
            DiskJob::Votes(state) => self.store.as_ref().expect(OPENED).write(state),
            DiskJob::Count(count) => self.count_store.as_ref().expect(OPENED).write(count),
            DiskJob::ArchiveWrite(job) => self.archive.as_ref().expect(OPENED).writer.send(job),
            DiskJob::ArchiveRead(job) => self.archive.as_ref().expect(OPENED).reader.send(job),
        }
    }
}

/// The users' input.
impl Driver {
    fn offer_client_ports(&mut self) {
        let (clients, version) = (&mut self.outlet.subscribers.clients, self.core.roster_version());
        if clients.is_listening() && self.offered_version.replace(version) != Some(version) {
            clients.offer(self.core.client_addrs());
        }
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

    fn serve_users(&mut self, now: Now) {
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
}
