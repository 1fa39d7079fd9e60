//! The flags that describe a simulated cluster, and the experiments that they make.

use std::time::Duration;

use crate::{
    input::{parse_duration, parse_share, parse_size},
    protocol::{Order, Spread},
    sim::{Conditions, Experiment},
};

const MAX_RUNS: usize = 1000;
const DEFAULT_SENDERS: usize = 10;

#[derive(clap::Args)]
#[group(id = "settings")]
pub(super) struct Settings {
    /// Cluster sizes, up to 16384
    #[arg(long, default_value = "100", value_name = "N,..", value_delimiter = ',')]
    nodes: Vec<usize>,
    /// How many nodes take turns to publish [default: 10, or all that stay up]
    #[arg(long, value_name = "N")]
    senders: Option<usize>,
    /// How many messages they publish together
    #[arg(long, default_value_t = 100, value_name = "M")]
    messages: usize,
    /// Messages a second, over all senders
    #[arg(long, default_value_t = 100.0)]
    rate: f64,
    /// The size of each message
    #[arg(long, default_value = "100", value_name = "SIZE", value_parser = parse_size)]
    payload: usize,
    /// Peers that each first-seen message is forwarded to
    #[arg(long, default_value = "3", value_name = "F,..", value_delimiter = ',')]
    fanout: Vec<usize>,
    /// How those peers are chosen
    #[arg(long, default_value = "auto", value_name = "SPREAD,..", value_delimiter = ',', ignore_case = true)]
    spread: Vec<Spread>,
    /// The order of delivery [default: fifo, or none with --no-repair]
    #[arg(long, ignore_case = true)]
    order: Option<Order>,
    /// Push only
    #[arg(long)]
    no_repair: bool,
    /// Shares of datagrams that are lost, such as 0.1
    #[arg(long, default_value = "0", value_name = "SHARE,..", value_delimiter = ',', value_parser = parse_share)]
    loss: Vec<f64>,
    /// The mean number of a host's incoming datagrams that are lost in a row; 1 is independent loss
    #[arg(long, default_value_t = 1.0, value_name = "N")]
    burst: f64,
    /// The share of datagrams that arrive twice
    #[arg(long, default_value = "0", value_name = "SHARE", value_parser = parse_share)]
    duplication: f64,
    /// The least time from one host to another
    #[arg(long, default_value = "1ms", value_name = "DURATION", value_parser = parse_duration)]
    delay: Duration,
    /// The most that is added to it at random
    #[arg(long, default_value = "200us", value_name = "DURATION", value_parser = parse_duration)]
    jitter: Duration,
    /// How many zones the nodes take turns among
    #[arg(long, default_value_t = 1, value_name = "N")]
    zones: usize,
    /// The least time from a host to one in another zone
    #[arg(long, default_value = "40ms", value_name = "DURATION", value_parser = parse_duration)]
    zone_delay: Duration,
    /// Each host's link in each direction, such as 10Mbit [default: unlimited]
    #[arg(long, value_name = "RATE", value_parser = parse_bandwidth)]
    bandwidth: Option<u64>,
    /// The share of nodes that crash just before the first message
    #[arg(long, default_value = "0", value_name = "SHARE", value_parser = parse_share)]
    crashed: f64,
    /// The share of nodes that are cut off from the rest, from the first message on
    #[arg(long, default_value = "0", value_name = "SHARE", value_parser = parse_share)]
    partition: f64,
    /// How long that partition lasts
    #[arg(long, default_value = "5s", value_name = "DURATION", value_parser = parse_duration)]
    partition_for: Duration,
    /// Run joining and failure detection too, instead of sharing a fixed roster; up to 2000 nodes
    #[arg(long)]
    membership: bool,
}

fn parse_bandwidth(text: &str) -> Result<u64, String> {
    let text = text.trim().to_lowercase();
    let number = ["bit/s", "bps", "bit"].iter().find_map(|unit| text.strip_suffix(unit)).unwrap_or(&text);
    let scaled = [('k', 1e3), ('m', 1e6), ('g', 1e9)]
        .iter()
        .find_map(|&(prefix, factor)| Some((number.strip_suffix(prefix)?, factor)));
    let (number, factor) = scaled.unwrap_or((number, 1.0));
    let bits = number
        .trim()
        .parse::<f64>()
        .ok()
        .map(|number| number * factor)
        .filter(|bits| (1.0..1e15).contains(bits));
    bits.map(|bits| bits as u64)
        .ok_or_else(|| "expected bits a second, such as 500kbit, 10Mbit or 1Gbit".into())
}

impl Settings {
    fn experiment(&self, nodes: usize, spread: Spread, fanout: usize, loss: f64, seed: u64) -> Experiment {
        let Self { burst, duplication, delay, jitter, bandwidth, zones, zone_delay, .. } = *self;
        let staying = nodes.saturating_sub((nodes as f64 * self.crashed).round() as usize);
        Experiment {
            nodes,
            senders: self.senders.unwrap_or(DEFAULT_SENDERS.min(staying).max(1)),
            messages: self.messages,
            rate: self.rate,
            payload: self.payload,
            fanout,
            spread,
            order: self.order.unwrap_or(if self.no_repair { Order::None } else { Order::Fifo }),
            repair: !self.no_repair,
            conditions: Conditions { loss, burst, duplication, delay, jitter, bandwidth, zones, zone_delay },
            crashed: self.crashed,
            partition: (
                self.partition,
                if self.partition > 0.0 { self.partition_for } else { Duration::ZERO },
            ),
            membership: self.membership,
            seed,
        }
    }

    /// Every combination of the lists, all checked before any is run.
    pub(super) fn sweep(&self, seed: u64) -> Result<Vec<Experiment>, String> {
        let lengths = [self.nodes.len(), self.spread.len(), self.fanout.len(), self.loss.len()];
        let runs = lengths.into_iter().fold(1, usize::saturating_mul);
        if runs > MAX_RUNS {
            return Err(format!("these lists make {runs} runs, and the limit is {MAX_RUNS}; shorten them"));
        }
        let mut sweep = Vec::new();
        for &nodes in &self.nodes {
            for &spread in &self.spread {
                for &fanout in &self.fanout {
                    sweep.extend(
                        self.loss.iter().map(|&loss| self.experiment(nodes, spread, fanout, loss, seed)),
                    );
                }
            }
        }
        sweep.iter().try_for_each(Experiment::check).map(|()| sweep)
    }
}
