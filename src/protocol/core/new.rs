//! Makes a node, with or without membership.

use std::{collections::VecDeque, net::SocketAddr, time::Duration};

use rand::{
    RngExt, SeedableRng,
    rngs::{StdRng, Xoshiro256PlusPlus},
};

use super::{requests::Phase, turn::Core};
use crate::{
    clock::LamportClock,
    protocol::{
        context::Context,
        delivery::Deliverer,
        flow::{Grants, Window},
        inquiry::{Confirmations, Pages, Recorder, Sightings, Snapshots, Surveys},
        log::Log,
        origin::Origin,
        outbox::Outbox,
        peers::{Membership, Peer, Roster, Rtt},
        problems::Problems,
        repair::{AntiEntropy, Repair},
        settings::{Settings, SettingsError},
        spread::Spreader,
        status::Counters,
        time::{Now, Time},
        voters::Voter,
        warnings::Warnings,
    },
    wire::{Age, Codec, Entry, MemberState, Profile, SenderId, Spares},
};

/// Members that never change, for simulations too large to run membership. Its nodes share it.
#[derive(Clone, Default)]
pub struct FixedRoster {
    roster: Roster,
    round_trip: Duration,
}

impl FixedRoster {
    /// Nodes that all start at `now`, about `round_trip` apart.
    pub fn new(
        members: impl IntoIterator<Item = (SenderId, String, SocketAddr)>,
        round_trip: Duration,
        now: Time,
    ) -> Self {
        let mut roster = Roster::default();
        for (id, name, addr) in members {
            roster.put(newborn(id, name, addr, true, now));
        }
        Self { roster, round_trip }
    }
}

fn newborn(id: SenderId, name: String, addr: SocketAddr, pinned: bool, now: Time) -> Peer {
    let entry =
        Entry { id, incarnation: 0, state: MemberState::Alive, addr, pinned, age: Age::default(), name };
    Peer { profile: Some(Profile::own(id)), ..Peer::new(entry, now) }
}

impl Core {
    /// A node that finds its cluster by itself. `entropy` must be secret and never used again.
    pub fn new(settings: Settings, entropy: [u8; 32], now: Now) -> Result<Self, SettingsError> {
        let mut secrets = StdRng::from_seed(entropy);
        let id = SenderId(secrets.random_range(SenderId::CUTS.0 + 1..=u64::MAX));
        let addr = settings.advertise.unwrap_or(settings.bound);
        let mut roster = Roster::default();
        roster.put(newborn(id, settings.name.clone(), addr, settings.advertise.is_some(), now.time));
        let mut core = Self::assemble(settings, id, roster, &mut secrets, now)?;
        core.membership = Some(Membership::new(&mut core.cx, secrets.random()));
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
            Self::assemble(settings, id, fixed.roster.clone(), &mut StdRng::from_seed(entropy), now)?;
        core.cx.rtt.record(fixed.round_trip);
        Ok(core)
    }

    fn assemble(
        mut settings: Settings,
        id: SenderId,
        roster: Roster,
        secrets: &mut StdRng,
        now: Now,
    ) -> Result<Self, SettingsError> {
        settings.check()?;
        let keys = std::mem::take(&mut settings.keys);
        let codec = Codec::new(id, &settings.cluster, settings.order as u8, keys, secrets.random());
        let mut cx = Context {
            id,
            started: now.time,
            now: now.time,
            arrival: now.time,
            wall_micros: now.wall_micros,
            woke: Time::LONG_AGO,
            met_cluster: (!settings.expects_seeds).then_some(now.time),
            roster_agreed: Time::LONG_AGO,
            rng: Xoshiro256PlusPlus::from_rng(secrets),
            clock: LamportClock::new(),
            roster,
            rtt: Rtt::default(),
            outbox: Outbox::new(codec, settings.mtu),
            spares: Spares::default(),
            counters: Counters::default(),
            events: VecDeque::new(),
            samples: VecDeque::new(),
            warnings: Warnings::default(),
            settings,
        };
        let voter = Voter::new(&mut cx)?;
        Ok(Self {
            membership: None,
            log: Log::default(),
            origin: Origin::default(),
            spreader: Spreader::default(),
            repair: Repair::default(),
            anti_entropy: AntiEntropy::new(&mut cx),
            window: Window::default(),
            grants: Grants::default(),
            deliverer: Deliverer::new(&cx, voter.as_ref().map_or(0, Voter::inherited)),
            voter,
            confirmations: Confirmations::default(),
            surveys: Surveys::default(),
            sightings: Sightings::default(),
            snapshots: Snapshots::default(),
            recorder: Recorder::default(),
            pages: Pages::default(),
            problems: Problems::default(),
            phase: if cx.settings.expects_seeds { Phase::Seeking } else { Phase::Running },
            tickets: 0,
            stirred: true,
            next_sweep: now.time,
            cx,
        })
    }
}
