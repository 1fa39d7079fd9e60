//! One Zenoh peer of a full mesh over TCP, with discovery off.

use load::{Link, Result, SUBJECT, Seat, Sink};
use serde_json::json;
use zenoh::{Config, Session, Wait, pubsub::Publisher, qos::CongestionControl};

struct Zenoh {
    session: Session,
    publisher: Publisher<'static>,
    peers: usize,
}

impl Link for Zenoh {
    fn publish(&mut self, payload: &[u8]) -> Result<()> {
        self.publisher.put(payload).wait()
    }

    fn is_meshed(&mut self) -> bool {
        self.session.info().peers_zid().wait().count() == self.peers
    }
}

fn main() -> Result<()> {
    let seat = Seat::from_arguments()?;
    let sink = Sink::new(&seat)?;
    let endpoint = |index| format!("tcp/{}", seat.mesh(index));
    let config = json!({
        "mode": "peer",
        "listen": { "endpoints": [endpoint(seat.index)] },
        "connect": {
            "endpoints": (0..seat.index).map(endpoint).collect::<Vec<_>>(),
            "retry": { "period_init_ms": 100 },
        },
        "scouting": { "multicast": { "enabled": false }, "gossip": { "enabled": false } },
    });
    let session = zenoh::open(Config::from_json5(&config.to_string())?).wait()?;
    let inbox = sink.clone();
    let subscriber = session.declare_subscriber(SUBJECT);
    subscriber
        .callback(move |sample| inbox.lock().deliver(&sample.payload().to_bytes()))
        .background()
        .wait()?;
    // The default would drop messages under load.
    let publisher = session.declare_publisher(SUBJECT).congestion_control(CongestionControl::Block).wait()?;
    load::serve(&seat, &sink, Zenoh { session, publisher, peers: seat.nodes - 1 })
}
