//! What a node says about itself.

use super::{event_loop::Driver, outlet::Outlet, shutdown::Phase};
use crate::{
    node::{
        monitoring::Site,
        requests::{Push, StatusReport, status_in},
    },
    protocol::{Settings, Status},
};

impl Driver {
    fn is_ready(&self) -> bool {
        self.core.is_ready() && self.phase == Phase::Running
    }

    pub fn status(&self) -> StatusReport {
        let &Settings { spread, fanout, repair, .. } = self.core.settings();
        StatusReport {
            status: Status {
                ready: self.is_ready(),
                durables: self.outlet.hub.replayer.durables.status(&self.core),
                ..status_in(&self.dialect, &self.core)
            },
            addresses: self.addresses,
            version: env!("CARGO_PKG_VERSION").into(),
            keys: self.telemetry.keys,
            key_reloads: self.telemetry.key_reloads,
            seed_reloads: self.telemetry.seed_reloads,
            push: Push { spread, fanout, repair },
        }
    }
}

impl Site for Driver {
    fn readiness(&self) -> Result<(), String> {
        if self.is_ready() {
            Ok(())
        } else {
            Err(status_in(&self.dialect, &self.core).why_not_ready().into())
        }
    }

    fn recent_json(&self) -> String {
        format!("{}\n", self.telemetry.recent.to_json(self.clocks.time()))
    }

    fn status_json(&self) -> String {
        serde_json::to_string(&self.status()).expect("a status has only text keys") + "\n"
    }

    fn metrics_text(&self) -> String {
        let (socket, Outlet { hub, subscribers, .. }) = (&self.gossip.socket, &self.outlet);
        let mut out = self.telemetry.expose(&self.core, socket.injected_drops());
        out.counter("send_errors", "Sends that the kernel refused.", self.gossip.send_errors);
        out.gauge(
            "socket_buffer_bytes",
            "The receive buffer, as the kernel reports it.",
            socket.receive_buffer() as u64,
        );
        hub.expose(&mut out);
        subscribers.clients.expose(&mut out, subscribers.feeds.slow_consumers);
        out.render()
    }
}
