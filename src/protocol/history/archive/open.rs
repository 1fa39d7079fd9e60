//! Finds out what a directory has, and whether it is this cluster's.

use std::{
    io,
    sync::{Arc, Mutex},
};

use tracing::warn;

use super::{
    catalog::{CLOCK_FILE, Catalog, DURABLES_FILE, FLOOR_FILE, Shared},
    files::Files,
    jobs::Opened,
    searcher::Searcher,
    segment::{Key, Segment, State, VERSION},
    state::{self, Loaded},
    writer::Writer,
};
use crate::{
    protocol::{
        settings::{Order, Setting, Settings, SettingsError},
        time::{Now, Time},
    },
    stored::{
        self,
        history::{self, Label},
    },
};

/// The two ends of an archive, each for one thread.
pub struct Archive {
    pub writer: Writer,
    pub reader: Searcher,
}

#[derive(Debug)]
pub enum OpenError {
    Io(io::Error),
    Refused(SettingsError),
}

impl From<io::Error> for OpenError {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl Archive {
    /// Reads only the files' summaries, and the files that a crash has left without one. Nothing is changed in a directory
    /// that is refused.
    pub fn open(files: Arc<dyn Files>, settings: &Settings, now: Now) -> Result<(Self, Opened), OpenError> {
        let mut voters = settings.voters.clone();
        voters.sort();
        let label = Label {
            version: VERSION,
            cluster: settings.cluster.clone(),
            order: stored_order(settings.order),
            voters,
            wall_zero: 0,
        };
        let (mut catalog, mut latest) = (Catalog::default(), (0, None));
        for (name, size) in files.list()? {
            let Some(key) = Key::parse(&name) else { continue };
            let (segment, its_label) = Segment::load(&*files, key, size)?;
            if segment.pages.is_some() && size > segment.summary.length {
                warn!(
                    "the history's file {name:?} ends in a torn write or damage; the peers are asked for what that held"
                );
            }
            let wall_zero = its_label
                .map(|bytes| check(&label, &bytes).map(|(theirs, _)| theirs.wall_zero))
                .transpose()?;
            latest = latest.max((segment.summary.ends.latest().unwrap_or(0), wall_zero));
            catalog.segments.insert(key, segment);
        }

        let load = |name| match state::load(&*files, name)? {
            Loaded::Sound(bytes) => Ok(Some(check(&label, &bytes)?.1.to_vec())),
            Loaded::Damaged if name == DURABLES_FILE => {
                Err(OpenError::Refused(SettingsError::DamagedDurables))
            }
            Loaded::Damaged => {
                warn!("the history's file {name:?} is damaged, and is left out");
                Ok(None)
            }
            Loaded::Absent => Ok(None),
        };
        catalog.floor =
            Arc::new(load(FLOOR_FILE)?.and_then(|bytes| stored::decode(&bytes)).unwrap_or_default());
        catalog.evicted = catalog.floor.latest();
        latest.1 = load(CLOCK_FILE)?.and_then(|bytes| stored::decode(&bytes)).or(latest.1);
        let durables = load(DURABLES_FILE)?;

        let date = date_now(latest, now);
        let (zero, wall_zero) = (Time(now.time.0 - date), now.wall_micros as i64 - date);
        let mut ends = history::Ends::clone(&catalog.floor);
        for segment in catalog.segments.values_mut() {
            if segment.state == (State::Unindexed { is_scanned: false }) {
                segment.guess_spans(&ends);
            }
            ends.merge(&segment.summary.ends);
        }
        let opened = Opened {
            extent: catalog.extent(zero),
            ends: ends.iter(zero).collect(),
            lamport_time: catalog
                .segments
                .values()
                .map(|segment| segment.summary.lamport_time)
                .max()
                .unwrap_or(0),
            durables,
        };
        let shared = Arc::new(Shared {
            files,
            label: Label { wall_zero, ..label },
            zero,
            catalog: Mutex::new(catalog),
        });
        Ok((
            Self {
                writer: Writer::new(Arc::clone(&shared), settings.archive_bytes()),
                reader: Searcher::new(shared),
            },
            opened,
        ))
    }
}

/// The present date on the archive's clock, in microseconds. Only the wall clock can say for how long the node was
/// down. If that has gone back, the date still follows the `latest` in the archive, so no stored record seems to be
/// from this run.
fn date_now((latest, wall_zero): (i64, Option<i64>), now: Now) -> i64 {
    let by_wall = wall_zero.map_or(0, |wall_zero| (now.wall_micros as i64).saturating_sub(wall_zero));
    by_wall.max(latest.saturating_add(1).saturating_mul(1000)).min(i64::MAX / 4)
}

fn stored_order(order: Order) -> history::Order {
    match order {
        Order::None => history::Order::None,
        Order::Fifo => history::Order::Fifo,
        Order::Causal => history::Order::Causal,
        Order::Total => history::Order::Total,
        Order::Lamport => history::Order::Lamport,
    }
}

fn name_of(order: history::Order) -> String {
    format!("{order:?}").to_lowercase()
}

/// Refuses a file with another label than `ours`. Returns its label, and what follows that.
fn check<'a>(ours: &Label, bytes: &'a [u8]) -> Result<(Label, &'a [u8]), OpenError> {
    let (theirs, rest): (Label, _) = match (stored::decode(bytes), stored::take(bytes)) {
        (Some(1..=VERSION), Some(found)) => found,
        _ => return Err(OpenError::Refused(SettingsError::LaterHistory)),
    };
    let (setting, then, now) = match theirs {
        Label { ref cluster, .. } if *cluster != ours.cluster => {
            (Setting::Cluster, cluster.clone(), ours.cluster.clone())
        }
        Label { order, .. } if order != ours.order => (Setting::Order, name_of(order), name_of(ours.order)),
        Label { ref voters, .. } if *voters != ours.voters => {
            (Setting::Voters, voters.join(","), ours.voters.join(","))
        }
        _ => return Ok((theirs, rest)),
    };
    Err(OpenError::Refused(SettingsError::HistoryOfOtherCluster { setting, then, now }))
}
