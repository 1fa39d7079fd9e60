//! What an operator is told when delivery is in trouble.

use serde::{Deserialize, Serialize};

/// Something that an operator should look into.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Problem {
    /// A short, stable name, such as `voter_missing`. Later releases may add more.
    pub kind: String,
    /// What is wrong, its likely cause, and the fix.
    pub text: String,
}

/// The kinds of problem. docs/monitoring.md lists them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ProblemKind {
    VoterMissing,
    VoterRefused,
    VoterWaiting,
    DiskStalled,
    OrderStalled,
    NarrowPath,
    StreamStalled,
    SubscriberStalled,
    PublishingStalled,
    NoSeed,
    CutOff,
    AddressLost,
    CertificateExpiry,
    TableFull,
    WireMismatch,
    DiskFull,
    DiskFailing,
    HistoryStalled,
    Minority,
    MessagesLost,
}

impl ProblemKind {
    pub const ALL: [Self; 20] = [
        Self::VoterMissing,
        Self::VoterRefused,
        Self::VoterWaiting,
        Self::DiskStalled,
        Self::OrderStalled,
        Self::NarrowPath,
        Self::StreamStalled,
        Self::SubscriberStalled,
        Self::PublishingStalled,
        Self::NoSeed,
        Self::CutOff,
        Self::AddressLost,
        Self::CertificateExpiry,
        Self::TableFull,
        Self::WireMismatch,
        Self::DiskFull,
        Self::DiskFailing,
        Self::HistoryStalled,
        Self::Minority,
        Self::MessagesLost,
    ];

    /// Its name in the status and in metrics.
    pub fn label(self) -> &'static str {
        match self {
            Self::VoterMissing => "voter_missing",
            Self::VoterRefused => "voter_refused",
            Self::VoterWaiting => "voter_waiting",
            Self::DiskStalled => "disk_stalled",
            Self::OrderStalled => "order_stalled",
            Self::NarrowPath => "narrow_path",
            Self::StreamStalled => "stream_stalled",
            Self::SubscriberStalled => "subscriber_stalled",
            Self::PublishingStalled => "publishing_stalled",
            Self::NoSeed => "no_seed",
            Self::CutOff => "cut_off",
            Self::AddressLost => "address_lost",
            Self::CertificateExpiry => "certificate_expiry",
            Self::TableFull => "table_full",
            Self::WireMismatch => "wire_mismatch",
            Self::DiskFull => "disk_full",
            Self::DiskFailing => "disk_failing",
            Self::HistoryStalled => "history_stalled",
            Self::Minority => "minority",
            Self::MessagesLost => "messages_lost",
        }
    }
}
