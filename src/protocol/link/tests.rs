//! Two ends of a link, and a network between them that loses, repeats and reorders.

use std::time::Duration;

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use super::{Channel, Links};
use crate::{
    protocol::{
        outbox::{Outbox, Path},
        time::{Clock, Now, Time},
    },
    wire::{self, Codec, Frame, MemberState, SenderId, Service},
};

const IDS: [SenderId; 2] = [SenderId(10), SenderId(11)];
const TICK: Duration = Duration::from_millis(1);

/// End 0 sends, and end 1 receives.
struct Pair {
    clock: Clock,
    rng: Xoshiro256PlusPlus,
    links: [Links; 2],
    outboxes: [Outbox; 2],
    /// How likely a frame is lost, and again how likely it comes twice.
    trouble: f64,
    /// When each frame arrives, and at which end.
    network: Vec<(Time, usize, Frame)>,
    sent: Vec<Frame>,
}

fn out(service: Service) -> Channel {
    Channel::only(service, IDS[1])
}

impl Pair {
    fn new(seed: u64, trouble: f64) -> Self {
        Self {
            clock: Clock::new(Now::default()),
            rng: Xoshiro256PlusPlus::seed_from_u64(seed),
            links: Default::default(),
            outboxes: IDS.map(|id| Outbox::new(id, Codec::new(id, "rumord", 0, Vec::new(), 0), 1232)),
            trouble,
            network: Vec::new(),
            sent: Vec::new(),
        }
    }

    fn run_for(&mut self, millis: u32) {
        for _ in 0..millis {
            let now = self.clock.now + TICK;
            (self.clock.now, self.clock.arrival) = (now, now);
            for (_, to, frame) in self.network.extract_if(.., |(at, ..)| *at <= now) {
                self.links[to].handle_frame(&self.clock, IDS[1 - to], frame);
            }
            (0..2).for_each(|end| self.transmit(end));
        }
    }

    fn transmit(&mut self, end: usize) {
        let (now, outbox, mut burst) = (self.clock.now, &mut self.outboxes[end], Vec::new());
        if now >= self.links[end].deadline() {
            self.links[end]
                .advance(now, outbox, |id| Some((Path { addr: ([10, 0, 0, 1], 1).into(), id }, TICK * 10)));
        }
        while let Some(transmit) = outbox.poll(&mut burst) {
            for datagram in burst.chunks_mut(transmit.segment_size) {
                for frame in wire::frames(outbox.codec.open(datagram).unwrap().frames) {
                    let frame = frame.unwrap().decode().unwrap();
                    let copies = usize::from(!self.rng.random_bool(self.trouble))
                        + usize::from(self.rng.random_bool(self.trouble));
                    for _ in 0..copies {
                        let jitter = if self.trouble > 0.0 { self.rng.random_range(0..4) } else { 0 };
                        self.network.push((now + TICK * (1 + jitter), 1 - end, frame.clone()));
                    }
                    self.sent.extend((end == 0).then_some(frame));
                }
            }
        }
    }

    fn send(&mut self, service: Service, messages: &[Vec<u8>]) {
        self.links[0].open(out(service));
        messages.iter().for_each(|message| self.links[0].send(out(service), message));
    }

    fn read(&mut self, service: Service) -> Vec<Vec<u8>> {
        std::iter::from_fn(|| Some(self.links[1].receive(Channel::only(service, IDS[0]))?.bytes.to_vec()))
            .collect()
    }
}

#[test]
fn all_messages_come_once_and_in_order_and_then_the_link_is_quiet() {
    for seed in 0..40 {
        let mut pair = Pair::new(seed, [0.0, 0.05, 0.3][seed as usize % 3]);
        let message = |number| vec![number; [0, 7, 1200, 9000][pair.rng.random_range(0..4)]];
        let messages = Vec::from_iter((0..60).map(message));
        pair.send(Service::History, &messages);
        pair.run_for(3000);
        assert!(pair.read(Service::History) == messages, "seed {seed}");
        assert!(pair.links[0].is_idle(out(Service::History)) && pair.links[0].deadline() == Time::NEVER);
    }
}

#[test]
fn a_receiver_that_does_not_read_holds_its_sender_back_and_no_other_channel() {
    let (mut pair, mut sent) = (Pair::new(1, 0.05), 0);
    let mut fill = |pair: &mut Pair| {
        for _ in 0..3000 {
            while pair.links[0].room(out(Service::Interests)) > 0 {
                pair.links[0].send(out(Service::Interests), &[7; 1020]);
                sent += 1;
            }
            pair.run_for(1);
        }
        sent
    };
    pair.send(Service::Interests, &[]);
    assert!((256..=260).contains(&fill(&mut pair)));

    pair.send(Service::Votes, &[vec![1]]);
    pair.run_for(50);
    assert_eq!(pair.read(Service::Votes), [[1]]);
    assert!(pair.read(Service::Interests).len() >= 256 && fill(&mut pair) >= 512);
}

#[test]
fn late_copies_of_a_session_that_has_ended_deliver_nothing() {
    let mut pair = Pair::new(1, 0.0);
    pair.send(Service::Votes, &[vec![1]]);
    pair.run_for(10);
    let copies = pair.sent.clone();
    pair.links[1].refuse(Channel::only(Service::Votes, IDS[0]));
    for next in [vec![], vec![vec![2]]] {
        pair.send(Service::Votes, &next);
        pair.run_for(10);
        pair.network.extend(copies.iter().map(|frame| (Time::LONG_AGO, 1, frame.clone())));
        pair.run_for(10);
        assert_eq!(pair.read(Service::Votes), next);
    }
}

#[test]
fn a_session_ends_if_its_receiver_has_forgotten_it() {
    let mut pair = Pair::new(1, 0.0);
    pair.send(Service::Votes, &[vec![1]]);
    pair.run_for(10);
    pair.links[1].sweep(|_| None);
    pair.links[0].send(out(Service::Votes), &[2]);
    pair.run_for(10);
    assert!(pair.read(Service::Votes).is_empty() && !pair.links[0].is_open(out(Service::Votes)));
}

#[test]
fn only_the_votes_go_on_to_a_peer_that_is_declared_dead() {
    let mut pair = Pair::new(1, 0.0);
    let services = [Service::Votes, Service::Responses];
    services.into_iter().for_each(|service| pair.send(service, &[vec![1]]));
    pair.links[0].sweep(|_| Some(MemberState::Dead));
    pair.run_for(10);
    assert_eq!(services.map(|service| pair.read(service).len()), [1, 0]);
}

#[test]
fn a_session_ends_at_its_limit_on_either_side() {
    let mut pair = Pair::new(1, 0.0);
    pair.send(Service::Votes, &[vec![1; 600_000], vec![2; 600_000]]);
    assert!(!pair.links[0].is_open(out(Service::Votes)));

    // The length of this message is made one that could never be whole.
    pair.send(Service::Votes, &[vec![1]]);
    pair.run_for(1);
    let Frame::Segment(segment) = &mut pair.network[0].2 else { panic!("a segment is on its way") };
    segment.bytes = vec![0xff; 5].into();
    pair.run_for(10);
    assert!(pair.read(Service::Votes).is_empty());
    pair.run_for(10);
    assert!(!pair.links[0].is_open(out(Service::Votes)));
}
