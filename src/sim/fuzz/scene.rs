//! A node that has just met its one peer, and has questions under way that the peer may answer.

use std::{cell::RefCell, rc::Rc, sync::OnceLock, time::Duration};

use rand::{SeedableRng, rngs::Xoshiro256PlusPlus};

use crate::{
    protocol::{Needed, Order, Settings, Start, Time},
    sim::{
        Conditions,
        world::{Datagram, Worker, World, address},
    },
    wire::SenderId,
};

/// The node's run, in a world where it is alone.
pub const NODE: usize = 0;
pub const SCENES: u8 = 20;
const DELAY: Duration = Duration::from_millis(1);
/// By then the two have shaken hands.
const MEETING_TIME: Duration = Duration::from_millis(4);
/// So long has the member been running, and it has messages from before the node's start.
const HEAD_START: Duration = Duration::from_secs(2);
const PATIENCE: Duration = Duration::from_secs(10);

/// What the member has sent, with the times at which it arrives.
pub type Tape = Vec<(Time, Datagram)>;

#[derive(Clone, Copy)]
pub struct Scene {
    number: u8,
    pub order: Order,
    has_services: bool,
    has_history: bool,
}

impl Scene {
    pub fn of(choice: u8) -> Self {
        let number = choice % SCENES;
        let order = Order::ALL[usize::from(number / 4)];
        Self { number, order, has_services: number & 1 != 0, has_history: number & 2 != 0 }
    }

    fn world(self) -> World {
        let mut world =
            World::new(0, Conditions { delay: DELAY, jitter: Duration::ZERO, ..Conditions::default() });
        (world.keeps_details, world.has_services) = (false, self.has_services);
        world
    }

    fn settings(self, host: usize) -> Settings {
        let names =
            |order| ["n0", "n1"].into_iter().filter(|_| self.order == order).map(String::from).collect();
        Settings {
            order: self.order,
            voters: names(Order::Total),
            group: names(Order::Lamport),
            retain_disk: if self.has_history { 1 << 20 } else { 0 },
            replay: if self.has_history { PATIENCE } else { Duration::ZERO },
            ..Settings::new(format!("n{host}"), address(host))
        }
    }

    /// With the same randomness in either world, so that what the member has said in one fits the other.
    fn start_node(self, world: &mut World) -> usize {
        world.run_for(HEAD_START);
        world.rng = Xoshiro256PlusPlus::seed_from_u64(1);
        world.start(self.settings(0), &[1])
    }

    fn get_busy(self, world: &mut World, run: usize) {
        if self.has_services {
            world.start_worker(run, Worker { topic: None, group: Some(0) });
        }
        if self.has_history {
            let follower = world.add_follower();
            world.follow_from(follower, run, Start::Since(PATIENCE));
        }
        world.publish(run, [10]);
        // Some of these are refused in some orders, which does no harm.
        world.with_core(run, |core, now| {
            (
                core.confirm(now, 0, Needed::Majority, PATIENCE),
                core.survey(now, 1, DELAY, PATIENCE),
                core.snapshot(now, PATIENCE),
            )
        });
    }

    /// Plays it with a real member, for the meeting and `then` some. Returns the ids, and the tapes of those two spans.
    pub fn record(self, then: Duration) -> ([SenderId; 3], Tape, Tape) {
        let mut world = self.world();
        let member = world.start(self.settings(1), &[]);
        world.publish(member, [10, 2000]);
        let (node, sent) = (self.start_node(&mut world), Rc::new(RefCell::new(Vec::new())));
        let tap = Rc::clone(&sent);
        world.tap = Some(Box::new(move |datagram| {
            tap.borrow_mut().extend((datagram.to == address(0)).then(|| datagram.clone()));
            true
        }));
        let listen = |world: &mut World, span: Duration| {
            let mut tape = Tape::new();
            for _ in 0..span.as_millis() {
                world.run_for(DELAY);
                tape.extend(sent.take().into_iter().map(|datagram| (world.now + DELAY, datagram)));
            }
            tape
        };
        let meeting = listen(&mut world, MEETING_TIME);
        [node, member].into_iter().for_each(|run| self.get_busy(&mut world, run));
        let [node, member] =
            [node, member].map(|run| world.history.diaries[run].sender.expect("it has started"));
        ([node, member, SenderId::CUTS], meeting, listen(&mut world, then))
    }

    /// The node after the meeting, which is played from a tape. Also returns the ids of the node, the member and the cuts.
    pub fn with_node_alone(self) -> (World, [SenderId; 3]) {
        static MEETINGS: [OnceLock<([SenderId; 3], Tape, Tape)>; SCENES as usize] =
            [const { OnceLock::new() }; _];
        let (ids, meeting, _) =
            MEETINGS[usize::from(self.number)].get_or_init(|| self.record(Duration::ZERO));
        let mut world = self.world();
        self.start_node(&mut world);
        meeting.iter().for_each(|(at, datagram)| world.inject(*at, datagram.clone()));
        world.run_for(MEETING_TIME);
        self.get_busy(&mut world, NODE);
        (world, *ids)
    }
}
