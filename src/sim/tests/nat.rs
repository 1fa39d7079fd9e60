//! A node behind a forwarded port, as a container is.

use std::net::SocketAddr;

use super::*;
use crate::wire::Frame;

/// The host that has the forwarded port. Those above it are the inner addresses.
const GATEWAY: usize = 100;

/// As in Linux, an entry outlives the rule that made it, and no two share an outer port and a peer.
#[derive(Default)]
struct Nat {
    forwards_to: usize,
    /// The inner address, the outer one and the peer's.
    entries: Vec<[SocketAddr; 3]>,
    tape: Tape,
}

impl Nat {
    fn new(world: &mut World) -> Self {
        let is_behind = |addr| host_at(addr).is_some_and(|host| host >= GATEWAY);
        let tape = world.withhold(move |datagram| is_behind(datagram.from) || is_behind(datagram.to));
        Self { forwards_to: GATEWAY, entries: Vec::new(), tape }
    }

    /// Starts the node at the next inner address.
    fn start(&mut self, world: &mut World, seeds: &[usize]) -> usize {
        self.forwards_to += 1;
        let settings =
            Settings { advertise: Some(address(GATEWAY)), name: "inner".into(), ..node(self.forwards_to) };
        world.start(settings, seeds)
    }

    fn translate(&mut self, Datagram { from, to, bytes }: Datagram) -> Option<Datagram> {
        let find =
            |outer, peer| self.entries.iter().find(|entry| entry[1..] == [outer, peer]).map(|entry| entry[0]);
        if host_at(to) == Some(GATEWAY) {
            let inner = find(to, from).or((to == address(GATEWAY)).then(|| address(self.forwards_to)))?;
            self.note([inner, to, from]);
            return Some(Datagram { from, to: inner, bytes });
        }
        let mut ports = (from.port()..u16::MAX).map(|port| SocketAddr::new(address(GATEWAY).ip(), port));
        let outer = ports.find(|&outer| find(outer, to).is_none_or(|inner| inner == from))?;
        self.note([from, outer, to]);
        Some(Datagram { from: outer, to, bytes })
    }

    fn note(&mut self, entry: [SocketAddr; 3]) {
        if !self.entries.contains(&entry) {
            self.entries.push(entry);
        }
    }

    fn run_until(&mut self, world: &mut World, limit: Duration, done: impl Fn(&World) -> bool) -> bool {
        world.run_until(limit, millis(2), |world| {
            for datagram in self.tape.take() {
                self.translate(datagram).into_iter().for_each(|datagram| world.inject(world.now, datagram));
            }
            done(world)
        })
    }

    /// Within 10 s all know each other, and then the node behind the NAT gets a message, with no relay and no problem.
    #[track_caller]
    fn expect_member(&mut self, world: &mut World, inner: usize) {
        assert!(self.run_until(world, secs(10), World::is_whole), "the cluster is not whole");
        let before = world.delivered(inner).len();
        world.publish(1, [100]);
        assert!(
            self.run_until(world, secs(3), |world| world.delivered(inner).len() > before),
            "it gets nothing"
        );
        self.run_until(world, secs(30), |_| false);
        let is_well = |core: &Core| core.env.outbox.detours.is_empty() && core.problems().count() == 0;
        assert!(world.is_whole() && world.running().all(|(_, core)| is_well(core)));
    }
}

/// Returns the run behind the NAT too, and its seeds. If it has none, it is the others' seed.
fn scene(size: usize, has_seed: bool) -> (World, Nat, usize, &'static [usize]) {
    let mut world = World::new(1, Conditions::default());
    let (mut nat, seeds) = (Nat::new(&mut world), &[0][..has_seed.into()]);
    (0..size).for_each(|host| _ = world.start(node(host), &[if has_seed { 0 } else { GATEWAY }]));
    let inner = nat.start(&mut world, seeds);
    nat.expect_member(&mut world, inner);
    assert!((0..size).all(|run| !world.warned(run, "--advertise")));
    (world, nat, inner, seeds)
}

#[test]
fn a_node_rejoins_though_the_nat_leads_its_address_to_its_last_run() {
    for (size, has_seed) in [(2, true), (2, false), (24, true), (24, false)] {
        let (mut world, mut nat, mut inner, seeds) = scene(size, has_seed);
        // The longest absence outlasts the others' memory of the run.
        for absence in [0, 20, 400] {
            world.crash(inner);
            nat.run_until(&mut world, secs(absence), |_| false);
            inner = nat.start(&mut world, seeds);
            nat.expect_member(&mut world, inner);
        }
        let members = world.core(0).status().members;
        assert!(members.iter().all(|member| member.name != "inner" || member.addr == address(GATEWAY)));
        assert!(world.warned(0, "--advertise"));
    }
}

#[test]
fn the_advertised_address_is_used_again_once_the_nat_has_forgotten_all() {
    let (mut world, mut nat, inner, seeds) = scene(4, true);
    world.crash(inner);
    let inner = nat.start(&mut world, seeds);
    nat.expect_member(&mut world, inner);
    nat.entries.clear();
    nat.expect_member(&mut world, inner);
    assert!((0..4).all(|run| world.ever_saw(run, MemberState::Dead) == ["inner"]));
    let id = world.core(inner).id();
    assert!((0..4).all(|run| world.core(run).peers.roster.path(id).unwrap().addr == address(GATEWAY)));
}

#[test]
fn a_node_that_gets_only_greetings_has_a_problem_for_as_long_as_that_lasts() {
    let mut world = cluster(3, Conditions::default(), node);
    let is_greeting = |frame: &Frame| matches!(frame, Frame::Greeting(_) | Frame::Cluster(_));
    world.withhold(move |datagram| datagram.to == address(2) && !frames_of(datagram).iter().all(is_greeting));
    world.expect(secs(10), "it is cut off", |world| world.problem(2, "cut_off").is_some());
    assert!(!world.run_until(secs(60), millis(100), |world| world.problem(2, "cut_off").is_none()));
    world.tap = None;
    world.expect(secs(10), "it is well", |world| world.is_whole() && world.problem(2, "cut_off").is_none());
}

#[test]
fn a_knock_gets_one_small_answer_at_its_own_host() {
    let mut world = cluster(1, Conditions::default(), node);
    let tape = world.withhold(|datagram| datagram.to != address(0));
    let mut codec = Codec::new(SenderId(77), "rumord", Order::Fifo as u8, Vec::new(), 0);
    let mut bytes = Vec::new();
    codec.wrap(SenderId::ANYONE, &mut bytes, |out| {
        out.extend((1..4).flat_map(|port| Frame::Knock { port }.to_bytes()))
    });
    world.inject(world.now, Datagram { from: address(5), to: address(0), bytes: bytes.clone() });
    world.run_for(secs(5));
    let [answer] = &tape.take()[..] else { panic!("there is not one answer") };
    assert!(answer.to == SocketAddr::new(address(5).ip(), 1) && answer.bytes.len() <= 3 * bytes.len());
    assert_eq!(world.core(0).status().members.len(), 1);
}

#[test]
fn a_large_cluster_knocks_no_more_than_a_small_one() {
    let mut world = cluster(40, Conditions::default(), node);
    world.crash(39);
    let tape = world.withhold(|datagram| datagram.from.port() != address(0).port());
    world.run_for(secs(30));
    assert!((100..=8 * 30).contains(&tape.take().len()));
}
