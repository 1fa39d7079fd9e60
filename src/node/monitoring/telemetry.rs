//! What a node measures of itself.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::recent::{Recent, drops};
use crate::{
    metrics::{Exposition, Histogram, Scale},
    protocol::{Batch, Core, Now, ProblemKind, Sample},
};

/// A process has one log, whatever its nodes. Only that of `rumord node` counts here.
pub static DROPPED_LOG_LINES: AtomicU64 = AtomicU64::new(0);

/// The measurements that the core does not keep.
#[derive(Default)]
pub struct Telemetry {
    latency: Histogram,
    hold: Histogram,
    hops: Histogram,
    fanout: Histogram,
    copies: Histogram,
    negative_latencies: u64,
    pub keys: usize,
    pub key_reloads: u64,
    pub seed_reloads: u64,
    pub recent: Recent,
}

impl Telemetry {
    pub fn record_delivery(&mut self, batch: &Batch, now: Now) {
        let messages = batch.messages.len() as u64;
        match now.wall_micros.checked_sub(batch.published_micros) {
            Some(micros) => {
                self.latency.record(micros, messages);
                self.recent.latency.record(micros, messages);
            }
            None => self.negative_latencies += messages,
        }
        self.hold.record(batch.waited.as_micros() as u64, messages);
        if batch.hops > 0 {
            self.hops.record(batch.hops.into(), messages);
        }
    }

    pub fn record(&mut self, sample: Sample) {
        match sample {
            Sample::Fanout { peers, messages } => self.fanout.record(peers.into(), messages),
            Sample::Copies { copies, messages } => self.copies.record(copies.into(), messages),
        }
    }

    #[rustfmt::skip]
    pub fn expose(&self, core: &Core, injected_drops: u64) -> Exposition {
        let mut out = Exposition::default();
        out.histogram("delivery_latency_seconds", "From publishing to delivery, by two wall clocks.", &self.latency, Scale::Micros);
        out.histogram("hold_seconds", "Time that messages were held back after arrival.", &self.hold, Scale::Micros);
        out.histogram("fanout", "Peers that a first-seen message was sent to.", &self.fanout, Scale::Count);
        out.histogram("hops", "Links that other nodes' messages crossed.", &self.hops, Scale::Count);
        out.histogram("copies", "Copies received of each of other nodes' messages.", &self.copies, Scale::Count);

        let counters = core.counters();
        out.counter("published", "Messages accepted from this node's publishers.", counters.published);
        out.counter("delivered", "Messages delivered, this node's own included.", counters.delivered);
        out.counter("duplicates", "Copies of messages that were here already.", counters.duplicates);
        out.counter("repaired", "Messages whose first copy came by repair.", counters.repaired);
        out.counter("repair_requests", "Requests for missing records.", counters.repair_requests);
        out.counter("repair_sent_bytes", "Bytes sent in answer to requests.", counters.repair_bytes_sent);
        out.counter("backfilled", "Messages fetched into the history that this node had missed.", counters.backfilled);
        out.counter("history_sent_bytes", "Bytes of history sent to peers.", counters.history_bytes_sent);
        out.counter("gaps", "Ranges of messages that could no longer be had.", counters.gaps);
        out.counter("gap_messages", "Messages in those ranges.", counters.gap_messages);
        out.counter("reader_gaps", "Gaps that cursors and durable subscriptions have taken.", counters.reader_gaps);
        out.counter("reader_gap_messages", "Messages in those, as far as known.", counters.reader_gap_messages);
        out.counter("shed", "Records turned away for lack of room, to be fetched again.", counters.shed);
        out.counter("relayed_frames", "Frames passed on between members that have no path to each other.", counters.relayed);
        out.counter("datagrams_sent", "Datagrams sent.", counters.datagrams_sent);
        out.counter("datagrams_received", "Datagrams received.", counters.datagrams_received);
        out.counter("datagrams_lost", "Datagrams of records that were lost on their way here.", counters.datagrams_lost);
        out.counter("congestions", "Times that congestion slowed this node's publishing.", counters.congestions);
        out.counter("sent_bytes", "UDP payload bytes sent.", counters.bytes_sent);
        out.counter("received_bytes", "UDP payload bytes received.", counters.bytes_received);
        out.counter("negative_latency", "Deliveries that preceded their publishing, through clock skew.", self.negative_latencies);
        out.counter("key_reloads", "Times that the keys were replaced.", self.key_reloads);
        out.counter("seed_reloads", "Times that the seeds were replaced.", self.seed_reloads);
        out.counter("dropped_log_lines", "Log lines that standard error had no room for.", DROPPED_LOG_LINES.load(Relaxed));
        out.counters("dropped_datagrams", "Datagrams dropped.", "reason", drops(counters, injected_drops));

        let gauges = core.gauges();
        let members = ["alive", "suspect", "dead", "left"].into_iter().zip(gauges.members.map(|count| count as u64));
        out.gauges("members", "Known members, this node included.", "state", members.collect());
        let problems = |kind: ProblemKind| (kind.label(), core.problems().filter(|problem| problem.kind() == kind).count() as u64);
        out.gauges("problems", "Problems that the status lists.", "kind", ProblemKind::ALL.map(problems).into());
        out.gauge("ready", "1 once the node has found its cluster and copied its history.", core.is_ready().into());
        out.gauge("senders", "Senders with open state.", gauges.streams as u64);
        out.gauge("lag_messages", "Messages known to exist and not delivered yet.", gauges.lag);
        out.gauge("retained_bytes", "Bytes kept for repair.", gauges.retained_bytes as u64);
        out.gauge("retained_seconds", "How far back what is kept for repair goes.", gauges.retained_for.as_secs());
        out.gauge("retain_limit_bytes", "The setting retain-bytes.", core.settings().retain_bytes as u64);
        out.gauge("retain_limit_seconds", "The setting retain.", core.settings().retain.as_secs());
        out.gauge("held_bytes", "Bytes that wait for their turn.", gauges.held_bytes as u64);
        out.gauge("queued_bytes", "Bytes accepted and not sent yet.", gauges.queued_bytes as u64);
        out.gauge("heavy_load", "1 while the cluster's traffic is heavy enough for one copy a node.", gauges.is_load_heavy.into());
        out.gauge("lagging", "1 while this node cannot keep up with the push, and fetches at its own pace.", gauges.is_lagging.into());
        let history = core.history_status();
        out.gauge("history_readers", "Subscriptions that read the history.", history.readers as u64);
        out.gauge("history_disk_bytes", "The size of the history on disk.", history.disk_bytes.unwrap_or(0));
        out.gauge("history_disk_limit_bytes", "The setting retain-disk.", core.settings().retain_disk);
        out.gauge("history_disk_seconds", "How far back the history on disk goes.", history.disk_seconds.unwrap_or(0));
        out.gauge("backfilling", "1 while this node fetches history that it has missed.", history.backfilling.into());
        out.gauge("keys", "Cluster keys in force.", self.keys as u64);
        out
    }
}
