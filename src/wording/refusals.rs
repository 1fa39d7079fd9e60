//! Why a confirmation has too few holders.

use super::dialect::Dialect;
use crate::protocol::{Absent, Shortfall, names};

impl Shortfall {
    pub fn word(&self, dialect: &Dialect) -> String {
        let min_copies = if dialect.is_library { "`min_copies`" } else { "--min-copies" };
        match self {
            Self::Stranded => {
                format!("this node has met no member; start its seeds, or take them out of {}", dialect.join)
            }
            Self::Minority(absent) => {
                format!("{}, or accept fewer holders with {min_copies}", absent.word(dialect))
            }
            Self::FewInReach { least, in_reach } => format!(
                "{min_copies} is {least}, and this node reaches {in_reach} with itself; lower it, or bring more nodes in reach"
            ),
            Self::PassedOver(members) => format!(
                "too few members hold the messages, since {} lost some or started later; publish them again",
                names::list(members)
            ),
        }
    }
}

impl Absent {
    pub(super) fn word(&self, dialect: &Dialect) -> String {
        let (absent, forget) =
            (names::list(&self.names), if dialect.is_library { "`Node::forget`" } else { "`rumord forget`" });
        match self.are_voters {
            true => format!("this node reaches no majority without the voters {absent}; bring them back"),
            false => format!(
                "this node reaches no majority without {absent}; bring them back, or name those that are gone for good to {forget}"
            ),
        }
    }
}
