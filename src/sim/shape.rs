//! Networks that are not full meshes, but in which a chain of links joins any two hosts.

use rand::{Rng, RngExt};

/// A longer row is folded. Detours have a limit, which docs/networks.md gives.
const LONGEST_ROW: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// All reach only the first.
    Star,
    /// Each reaches only those beside it.
    Row,
    /// Two full meshes, and one link between them.
    Bridge,
    Tree,
    /// A tree, and a third of all other links.
    Sparse,
    /// A full mesh, but for the last host, which reaches only the first.
    Outpost,
}

impl Shape {
    pub const ALL: [Self; 6] = [Self::Star, Self::Row, Self::Bridge, Self::Tree, Self::Sparse, Self::Outpost];

    /// The links among so many hosts.
    pub fn links(self, count: usize, rng: &mut impl Rng) -> Vec<(usize, usize)> {
        let mut links = Vec::new();
        for host in 1..count {
            let parent = rng.random_range(0..host);
            links.extend((0..host).map(|other| (other, host)).filter(|&(other, _)| match self {
                Self::Star => other == 0,
                Self::Row => other == (host - 1) % LONGEST_ROW,
                Self::Bridge => other % 2 == host % 2 || host == 1,
                Self::Tree => other == parent,
                Self::Sparse => other == parent || rng.random_ratio(1, 3),
                Self::Outpost => other == 0 || host < count - 1,
            }));
        }
        links
    }
}
