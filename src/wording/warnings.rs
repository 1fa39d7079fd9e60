//! The lines of the log, and the last words of a node that must stop.

use super::dialect::Dialect;
use crate::{
    protocol::{DEFAULT_MTU, DropCause, Fatal, Warning},
    wire::{self, DropReason},
};

const SAME: &str = "it must be the same on all nodes";
const RESTORE: &str =
    "restore its own directory, or replace that with a copy of the leader's (docs/voters.md has the steps)";

impl Warning {
    pub fn word(&self, dialect: &Dialect) -> String {
        let Dialect { advertise, data_dir, group, .. } = dialect;
        match self {
            Self::Plain(text) => text.clone(),
            Self::Dropped { from, cause } => {
                format!("dropped a datagram from {from}: {}", cause.word(dialect))
            }
            Self::SameName { name, addrs: [first, second] } => {
                format!(
                    "two live nodes have the same name {name:?}, at {first} and {second}; give each its own {}",
                    dialect.name
                )
            }
            Self::OtherGroup(name) => format!("{name} has another {group}; give every node the same list"),
            Self::Fallback { name, advertised, reached } => format!(
                "{name} does not answer at its {advertise} {advertised}, so it is reached at {reached}; that is normal \
                 after a restart behind NAT, and otherwise check that setting and the port's forwarding"
            ),
            Self::DamagedHistory { dir, file } => {
                format!(
                    "history/{file} in {data_dir} {dir} is damaged or gone; the peers are asked for what it lacks"
                )
            }
            Self::Repeated(warning, more) => format!("{} (and {more} more like it)", warning.word(dialect)),
        }
    }
}

impl DropCause {
    pub(super) fn word(&self, Dialect { cluster, key_file, mtu, order, .. }: &Dialect) -> String {
        match self {
            Self::Unusable(DropReason::Truncated) => "it is truncated".into(),
            Self::Unusable(DropReason::Foreign) => "it is not from rumord".into(),
            Self::Unusable(DropReason::Checksum) => "its checksum is wrong".into(),
            Self::Unusable(DropReason::Version) => "it has another wire version".into(),
            Self::Unusable(_) => "it is malformed".into(),
            Self::Version(theirs) => {
                format!("that node has wire version {theirs}, and this one {}; {SAME}", wire::VERSION)
            }
            Self::LaterRelease => {
                "that member runs a later release, and uses what this one lacks; upgrade this node".into()
            }
            Self::Key { is_sealed, has_key } => {
                let seen = match (is_sealed, has_key) {
                    (false, _) => "that node has no key, and this one has",
                    (true, false) => "that node has a key, and this one has none",
                    (true, true) => "the key does not match",
                };
                format!("{seen}; every node needs the same {key_file}, or none")
            }
            Self::Cluster { theirs, ours } => {
                let theirs = theirs
                    .as_ref()
                    .map_or(format!("another {cluster}"), |name| format!("{cluster} {name:?}"));
                format!("that node has {theirs}, and this one {ours:?}; {SAME}")
            }
            Self::Order { theirs, ours } => {
                let theirs =
                    theirs.map_or(format!("an {order} of a later release"), |theirs| order.set_to(theirs));
                format!("that node has {theirs}, and this one {ours}; {SAME}")
            }
            Self::Mtu { theirs, ours } => format!(
                "that node has {mtu} {theirs}{}, and this one {ours}; a value below {DEFAULT_MTU} must be the same on all nodes",
                if *theirs == DEFAULT_MTU { " or more" } else { "" }
            ),
        }
    }
}

impl Fatal {
    pub fn word(&self, Dialect { data_dir, name, voters, .. }: &Dialect) -> String {
        let holds = |is_blank: &bool| if *is_blank { "holds no state" } else { "holds an older state" };
        match self {
            Self::ReplacedInGroup(own) => {
                format!("another node has taken the place of {own:?} in the group; give each its own {name}")
            }
            Self::Forked => format!(
                "the order has forked: a majority of the voters lacks cuts that this one knows to be decided, so a \
                 {data_dir} was rolled back unnoticed; stop every node, and start all voters with empty directories"
            ),
            Self::VotesWentBack => {
                "stopping, since another voter has made this one's votes go back; check the voters' logs"
                    .into()
            }
            Self::LostVotes { witness, is_blank } => {
                format!(
                    "this voter has voted before, as {witness} remembers, but its {data_dir} {}; {RESTORE}",
                    holds(is_blank)
                )
            }
            Self::Overtaken { witness } => format!(
                "another node has voted under this voter's name, as {witness} remembers, so this {data_dir} is out of date; \
                 keep the other node, or give this one a copy of the leader's directory (docs/voters.md has the steps)"
            ),
            Self::OtherCluster { witness } => format!(
                "this voter's {data_dir} is from another cluster than that of {witness}, or from an earlier life of it; {RESTORE}"
            ),
            Self::Duplicate(own) => format!(
                "another running node is the voter {own:?} already; stop that one first, or give this one its own {name}"
            ),
            Self::LostCuts { is_blank } => format!(
                "the cluster has ordered messages before, but this voter's {data_dir} {}; check {voters} and restore the \
                 directory, or stop every node and start all voters with empty directories",
                holds(is_blank)
            ),
        }
    }
}
