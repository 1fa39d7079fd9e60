//! What the protocol has to say for the log, and why it may have to stop. `wording` puts both into words.

use std::net::SocketAddr;

use super::settings::Order;
use crate::wire::DropReason;

#[derive(Clone, Debug)]
pub enum Warning {
    /// It names no setting, so it reads the same for every user. Foreign text in it is escaped.
    Plain(String),
    Dropped {
        from: SocketAddr,
        cause: DropCause,
    },
    SameName {
        name: String,
        addrs: [SocketAddr; 2],
    },
    /// This member has another list of the Lamport group.
    OtherGroup(String),
    /// A member does not answer at the address that it advertises, but at another.
    Fallback {
        name: String,
        advertised: SocketAddr,
        reached: SocketAddr,
    },
    DamagedHistory {
        dir: String,
        file: String,
    },
    /// So many like it were left out before.
    Repeated(Box<Warning>, u64),
}

/// Why a datagram was dropped. `theirs` is `None` where it does not tell its sender's setting.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DropCause {
    Unusable(DropReason),
    Version(u8),
    LaterRelease,
    Key { is_sealed: bool, has_key: bool },
    Cluster { theirs: Option<String>, ours: String },
    Order { theirs: Option<Order>, ours: Order },
    Mtu { theirs: usize, ours: usize },
}

/// Why going on would break a promise. `witness` is the voter that can tell, and `is_blank` says that this voter's
/// directory holds no state at all.
#[derive(Clone, Debug)]
pub enum Fatal {
    /// Another node has taken this name's place in the Lamport group.
    ReplacedInGroup(String),
    /// A majority of the voters lacks cuts that this one knows to be decided.
    Forked,
    /// Another voter has broken the protocol.
    VotesWentBack,
    LostVotes {
        witness: String,
        is_blank: bool,
    },
    /// Another node has voted under this voter's name.
    Overtaken {
        witness: String,
    },
    OtherCluster {
        witness: String,
    },
    /// Another running node is the voter of this name.
    Duplicate(String),
    LostCuts {
        is_blank: bool,
    },
}
