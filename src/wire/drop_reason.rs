//! The reasons by which dropped datagrams are counted.

/// Why a datagram was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DropReason {
    /// It is shorter than an envelope.
    Truncated,
    /// It is not rumord's.
    Foreign,
    /// It has another wire version.
    Version,
    /// Its CRC is wrong.
    Checksum,
    /// No key opens it, or only one side uses keys.
    Key,
    /// It is for a cluster of another name.
    Cluster,
    /// Its sender uses another order.
    Order,
    /// Its sender's records have another size.
    Mtu,
    /// It is for an earlier run of this node.
    Stale,
    /// Its sender has not been introduced yet.
    Stranger,
    /// It is whole, but a frame in it makes no sense.
    Malformed,
}

impl DropReason {
    /// Every reason, in the order of its discriminant.
    pub const ALL: [Self; 11] = [
        Self::Truncated,
        Self::Foreign,
        Self::Version,
        Self::Checksum,
        Self::Key,
        Self::Cluster,
        Self::Order,
        Self::Mtu,
        Self::Stale,
        Self::Stranger,
        Self::Malformed,
    ];

    /// Its name in metrics.
    pub fn label(self) -> &'static str {
        match self {
            Self::Truncated => "truncated",
            Self::Foreign => "foreign",
            Self::Version => "version",
            Self::Checksum => "checksum",
            Self::Key => "key",
            Self::Cluster => "cluster",
            Self::Order => "order",
            Self::Mtu => "mtu",
            Self::Stale => "stale",
            Self::Stranger => "stranger",
            Self::Malformed => "malformed",
        }
    }
}
