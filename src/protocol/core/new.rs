//! Makes a node, with or without membership.

use std::{collections::VecDeque, time::Duration};

use rand::{
    RngExt, SeedableRng,
    rngs::{StdRng, Xoshiro256PlusPlus},
};

use super::turn::{Core, Phase};
use crate::{
    protocol::{
        count::Count,
        delivery::Deliverer,
        diagnosis::Diagnosis,
        env::Env,
        exchange::{AntiEntropy, CatchUp},
        flow::Flow,
        history::History,
        inquiry::Inquiries,
        link::Links,
        monitor::Monitor,
        origin::Origin,
        outbox::Outbox,
        peers::{Membership, Paths, Peer, Peers, Reordering, Roster, Rtt},
        repair::{Repair, news::News},
        settings::{Settings, SettingsError},
        spread::Spreader,
        time::{Clock, Now, Time},
        voters::Voter,
    },
    wire::{Age, Codec, Entry, MemberState, Profile, SenderId},
};

/// Members that never change, for simulations too large to run membership. Its nodes share it.
#[derive(Clone, Default)]
pub struct FixedRoster {
    roster: Roster,
    round_trip: Duration,
}

impl FixedRoster {
    /// Nodes that all start at `now`, about `round_trip` apart.
    pub fn new<'a>(
        members: impl IntoIterator<Item = (SenderId, &'a Settings)>,
        round_trip: Duration,
        now: Time,
    ) -> Self {
        let mut roster = Roster::default();
        for (id, settings) in members {
            roster.put(Peer { pinned: true, ..newborn(id, settings, now) });
        }
        Self { roster, round_trip }
    }
}

fn newborn(id: SenderId, settings: &Settings, now: Time) -> Peer {
    let entry = Entry {
        id,
        incarnation: 0,
        state: MemberState::Alive,
        addr: settings.advertise.unwrap_or(settings.bound),
        pinned: settings.advertise.is_some(),
        age: Age::default(),
        name: settings.name.clone(),
        profile: Profile::new(0, settings.traits()),
    };
    Peer::new(entry, now)
}

impl Core {
    /// A node that finds its cluster by itself. `entropy` must be secret and never used again.
    pub fn new(settings: Settings, entropy: [u8; 32], now: Now) -> Result<Self, SettingsError> {
        let mut secrets = StdRng::from_seed(entropy);
        let id = SenderId(secrets.random_range(SenderId::CUTS.0 + 1..=u64::MAX));
        let mut roster = Roster::default();
        roster.put(newborn(id, &settings, now.time));
        let mut core = Self::assemble(settings, id, (roster, false), &mut secrets, now)?;
        core.membership =
            Some(Membership::new(&core.settings, now.time, &mut core.env.rng, secrets.random()));
        core.env.outbox.wide_paths = Some(Default::default());
        Ok(core)
    }

    /// The node `id` of a fixed roster.
    pub fn in_fixed_roster(
        settings: Settings,
        id: SenderId,
        fixed: &FixedRoster,
        entropy: [u8; 32],
        now: Now,
    ) -> Result<Self, SettingsError> {
        let mut core =
            Self::assemble(settings, id, (fixed.roster.clone(), true), &mut StdRng::from_seed(entropy), now)?;
        core.peers.rtt.record(fixed.round_trip);
        Ok(core)
    }

    fn assemble(
        mut settings: Settings,
        id: SenderId,
        (roster, is_fixed): (Roster, bool),
        secrets: &mut StdRng,
        now: Now,
    ) -> Result<Self, SettingsError> {
        settings.check()?;
        let keys = std::mem::take(&mut settings.keys);
        let codec = Codec::new(id, &settings.cluster, settings.order as u8, keys, secrets.random());
        let mut env = Env {
            clock: Clock::new(now),
            rng: Xoshiro256PlusPlus::from_rng(secrets),
            outbox: Outbox::new(id, codec, settings.mtu),
            links: Links::default(),
            monitor: Monitor::default(),
        };
        let met_cluster = (!settings.expects_seeds).then_some(now.time);
        let peers = Peers {
            me: id,
            roster,
            paths: Paths::default(),
            rtt: Rtt::default(),
            reordering: Reordering::default(),
            met_cluster,
            is_stranded: settings.expects_seeds,
            founded: met_cluster,
            is_certain: false,
            has_tables: false,
            voters: settings.voters.clone(),
        };
        let voter = Voter::new(&mut settings, now.time, id)?;
        let deliverer = Deliverer::new(&settings, id, now.time, is_fixed);
        Ok(Self {
            membership: None,
            count: Count::new(&settings),
            origin: Origin::new(&settings, id),
            spreader: Spreader::new(&settings, now.time),
            deferred: None,
            repair: Repair::new(&settings),
            news: News::new(settings.repair),
            anti_entropy: AntiEntropy::new(settings.repair, now.time, &mut env.rng),
            catch_up: CatchUp::default(),
            flow: Flow::new(&settings, now.time, id),
            deliverer,
            history: History::new(&settings),
            voter,
            standings_call: None,
            inquiries: Inquiries::new(&settings),
            diagnosis: Diagnosis::default(),

            peering_frames: VecDeque::new(),

            phase: if settings.expects_seeds { Phase::Seeking } else { Phase::Running },
            tickets: 0,
            is_advance_due: true,
            next_sweep: now.time,
            settings,
            env,
            peers,
        })
    }
}
