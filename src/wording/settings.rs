//! Why a node cannot start with its settings, or on its directory.

use super::dialect::{Dialect, Name};
use crate::{
    protocol::{MAX_FANOUT, MTU_RANGE, Order, Setting, SettingsError, Spread},
    stored,
    wire::MAX_NAME_BYTES,
};

impl Setting {
    fn name(self, dialect: &Dialect) -> Name {
        match self {
            Self::Name => dialect.name,
            Self::Cluster => dialect.cluster,
            Self::Zone => dialect.zone,
            Self::Order => dialect.order,
            Self::Voters => dialect.voters,
            Self::Group => dialect.group,
        }
    }
}

impl SettingsError {
    pub fn word(&self, dialect: &Dialect) -> String {
        let Dialect { advertise, data_dir, edge, fanout, group, mtu, order, replay, spread, voters, .. } =
            dialect;
        let Dialect { retain, retain_bytes, retain_disk, .. } = dialect;
        let no_repair = dialect.no_repair.set_to(true);
        match self {
            Self::BadName(setting, name) => format!(
                "{} takes names of 1 to {MAX_NAME_BYTES} bytes without control characters, not {name:?}",
                setting.name(dialect)
            ),
            Self::AwaitedEdge => {
                format!("the cluster waits for voters and for members of a {group}, so they cannot be {edge}")
            }
            Self::Fanout(given) => format!("{fanout} must be from 1 to {MAX_FANOUT}, not {given}"),
            Self::Mtu(given) => {
                format!("{mtu} must be from {} to {}, not {given}", MTU_RANGE.start(), MTU_RANGE.end())
            }
            Self::LongNames { excess } => format!(
                "{}, {} and the client port's address are too long for one datagram; shorten them by {excess} bytes, or raise {mtu}",
                dialect.name, dialect.zone
            ),
            Self::ShortRetain => format!("{retain} must be at least 1s"),
            Self::SmallRetainBytes => format!("{retain_bytes} must be at least 64KiB"),
            Self::SmallRetainDisk => format!("{retain_disk} is a size, and must be at least 1MiB"),
            Self::ArchiveWithoutRepair => {
                format!("{no_repair} fetches nothing, so it does not go with {retain_disk} or {replay}")
            }
            Self::OrderWithoutRepair(given) => {
                format!(
                    "{no_repair} would stall {given} order at the first loss; add {}",
                    order.set_to(Order::None)
                )
            }
            Self::WildcardAdvertised => {
                format!("{advertise} must be an address and port that others can reach, not a wildcard")
            }
            Self::TotalWithoutRelays => format!(
                "{} needs relays to outlive its leader; drop {}",
                order.set_to(Order::Total),
                spread.set_to(Spread::Direct)
            ),
            Self::NeedlessList(list, its_order) => {
                let list = list.name(dialect);
                format!(
                    "{list} only has a meaning with {}; add that, or drop {list}",
                    order.set_to(its_order)
                )
            }
            Self::ListLength { list, order: its_order, most } => {
                let list = list.name(dialect);
                let example = if dialect.is_library { "a, b and c".into() } else { list.set_to("a,b,c") };
                format!(
                    "{} needs {list} with 1 to {most} node names, such as {example}",
                    order.set_to(its_order)
                )
            }
            Self::ListedTwice(list, name) => format!("{} names {name:?} twice", list.name(dialect)),
            Self::NotInGroup(name) => {
                format!(
                    "{group} must list every node, but lacks this one, {name:?}; add it, or set {}",
                    dialect.name
                )
            }
            Self::DamagedVotes => format!(
                "the voter's state in {data_dir} is damaged; replace it as for a lost disk, with a copy of the leader's \
                 (docs/voters.md has the steps)"
            ),
            Self::LaterVotes(version) => format!(
                "the voter's state in {data_dir} has format {version}, and this release reads {}; run a later release",
                stored::voter::VERSION
            ),
            Self::VotesOfOtherCluster { then, now } => {
                format!(
                    "{data_dir} belongs to the cluster {then:?}, not {now:?}; give each cluster its own directory"
                )
            }
            Self::VotersChanged { then, now } => format!(
                "{voters} has changed from {then:?} to {now:?}; restore the list, or stop every node and start all voters \
                 with empty directories"
            ),
            Self::LaterHistory => {
                "its history was written by a later release of rumord; run that, or move it away".into()
            }
            Self::HistoryOfOtherCluster { setting, then, now } => format!(
                "its history is another cluster's, with {} {then:?} and not {now:?}; mend that setting, or move the history away",
                setting.name(dialect)
            ),
            Self::DamagedDurables => {
                "the file \"durables\" is damaged, so the durable subscriptions have lost their places; \
                                      delete it, and they start from their next use"
                    .into()
            }
        }
    }
}
