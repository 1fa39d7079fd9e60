//! One node's flow control, both as an origin and as a reader.

use super::{lag::Lag, pacer::Pacer, window::Window};
use crate::{
    protocol::{
        congestion::Inflow, env::Env, log::Log, outbox::Path, peers::Peers, settings::Settings, spread::Load,
        time::Time,
    },
    wire::{Feedback, Frame, SenderId},
};

pub struct Flow {
    pub pacer: Pacer,
    pub window: Window,
    pub inflow: Inflow,
    pub lag: Lag,
}

impl Flow {
    pub fn new(settings: &Settings, now: Time, me: SenderId) -> Self {
        Self {
            pacer: Pacer::new(now, me.0 as u32),
            window: Window::new(settings),
            inflow: Inflow::new(),
            lag: Lag::new(),
        }
    }

    /// When an origin that is held back should try again.
    pub fn deadline(&self) -> Time {
        self.window.deadline().min(self.pacer.deadline())
    }

    pub fn handle_frame(
        &mut self,
        env: &mut Env,
        peers: &mut Peers,
        load: &mut Load,
        from: Path,
        frame: Frame,
    ) {
        match frame {
            Frame::Tally(tally) => {
                self.inflow.handle_tally(from.id, u16::from_le_bytes(tally));
                env.monitor.counters.datagrams_lost = self.inflow.losses.lost;
            }
            Frame::AskFeedback(stamp) => {
                let waited_micros =
                    env.clock.now.since(env.clock.arrival).as_micros().try_into().unwrap_or(u32::MAX);
                let (lost, surges) = (self.inflow.losses.lost as u16, self.inflow.losses.surges as u8);
                env.outbox.send(from, &Frame::Feedback(Feedback { stamp, waited_micros, lost, surges }));
            }
            Frame::Feedback(feedback) => self.pacer.handle_feedback(env, peers, load, from.id, feedback),
            Frame::FallBehind => self.lag.is_called_for = true,
            _ => unreachable!("no other frame is about flow control"),
        }
    }

    /// Due about once a second.
    pub fn sweep(&mut self, env: &mut Env, peers: &Peers, log: &Log) {
        self.window.sweep(&peers.roster, log.get(peers.me));
        self.pacer.sweep(env.clock.now);
        self.inflow.sweep(|id| peers.roster.get(id).is_some());
        env.outbox.outflow.sweep(|id| peers.roster.get(id).is_some());
    }
}
