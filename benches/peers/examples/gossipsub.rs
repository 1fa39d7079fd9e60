//! One libp2p gossipsub peer over TCP, Noise and Yamux, connected to all others, with no discovery.
//!
//! The first argument picks the setting: `signed`, `unsigned` or `mesh3`.

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread,
    time::Duration,
};

use futures::StreamExt;
use libp2p::{
    Multiaddr, Swarm, SwarmBuilder,
    gossipsub::{
        Behaviour, ConfigBuilder, Event, IdentTopic, MessageAuthenticity, MessageId, ValidationMode,
    },
    identity::Keypair,
    noise,
    swarm::{SwarmEvent, dial_opts::DialOpts},
    tcp, yamux,
};
use load::{Link, Result, SUBJECT, Seat, Sink};
use tokio::sync::mpsc;

const OUTBOX_MESSAGES: usize = 256;
const MESH_CHECK: Duration = Duration::from_millis(100);
/// Publisher, round and sequence number: what makes a payload unique.
const ID_BYTES: std::ops::Range<usize> = 8..16;

struct Gossipsub {
    outbox: mpsc::Sender<Vec<u8>>,
    meshed: Arc<AtomicBool>,
}

impl Link for Gossipsub {
    fn publish(&mut self, payload: &[u8]) -> Result<()> {
        Ok(self.outbox.blocking_send(payload.to_vec())?)
    }

    fn is_meshed(&mut self) -> bool {
        self.meshed.load(Ordering::Relaxed)
    }
}

fn main() -> Result<()> {
    let setting = std::env::args().nth(1).unwrap_or_default();
    let seat = Seat::from_arguments()?;
    let sink = Sink::new(&seat)?;
    let (outbox, queued) = mpsc::channel(OUTBOX_MESSAGES);
    let link = Gossipsub { outbox, meshed: Arc::default() };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let peer = run(setting, seat.clone(), sink.clone(), queued, link.meshed.clone());
    thread::spawn(move || runtime.block_on(peer).expect("the swarm runs"));
    load::serve(&seat, &sink, link)
}

fn behaviour(setting: &str, key: &Keypair) -> Result<Behaviour> {
    let mut config = ConfigBuilder::default();
    if setting == "signed" {
        return Ok(Behaviour::new(MessageAuthenticity::Signed(key.clone()), config.build()?)?);
    }
    config.validation_mode(ValidationMode::Anonymous);
    config.message_id_fn(|message| MessageId::new(&message.data[ID_BYTES]));
    if setting == "mesh3" {
        config.mesh_outbound_min(1).mesh_n_low(2).mesh_n(3).mesh_n_high(4).retain_scores(2);
    }
    Ok(Behaviour::new(MessageAuthenticity::Anonymous, config.build()?)?)
}

fn address(mesh: SocketAddr) -> Result<Multiaddr> {
    Ok(format!("/ip4/{}/tcp/{}", mesh.ip(), mesh.port()).parse()?)
}

fn dial(swarm: &mut Swarm<Behaviour>, address: Multiaddr) -> Result<()> {
    Ok(swarm.dial(DialOpts::unknown_peer_id().address(address).allocate_new_port().build())?)
}

async fn run(
    setting: String,
    seat: Seat,
    sink: Sink,
    mut queued: mpsc::Receiver<Vec<u8>>,
    meshed: Arc<AtomicBool>,
) -> Result<()> {
    let mut swarm = SwarmBuilder::with_new_identity()
        .with_tokio()
        .with_tcp(tcp::Config::default().nodelay(true), noise::Config::new, yamux::Config::default)?
        .with_behaviour(|key| behaviour(&setting, key))?
        .with_swarm_config(|config| config.with_idle_connection_timeout(Duration::from_secs(3600)))
        .build();
    let topic = IdentTopic::new(SUBJECT);
    swarm.behaviour_mut().subscribe(&topic)?;
    swarm.listen_on(address(seat.mesh(seat.index))?)?;
    let mut undialled = (0..seat.index).map(|index| address(seat.mesh(index))).collect::<Result<Vec<_>>>()?;
    let mut check = tokio::time::interval(MESH_CHECK);
    loop {
        tokio::select! {
            Some(payload) = queued.recv() => {
                // A refused message shows in the harness as one that reached nobody.
                let _ = swarm.behaviour_mut().publish(topic.hash(), payload);
            }
            event = swarm.select_next_some() => match event {
                SwarmEvent::Behaviour(Event::Message { message, .. }) => sink.lock().deliver(&message.data),
                SwarmEvent::OutgoingConnectionError { error: libp2p::swarm::DialError::Transport(tried), .. } => {
                    undialled.extend(tried.into_iter().map(|(address, _)| address));
                }
                _ => {}
            },
            _ = check.tick() => {
                undialled.drain(..).try_for_each(|address| dial(&mut swarm, address))?;
                let gossip = swarm.behaviour();
                let subscribed = gossip.all_peers().filter(|(_, topics)| !topics.is_empty()).count();
                let complete = subscribed == seat.nodes - 1 && gossip.all_mesh_peers().count() >= 2;
                meshed.store(complete, Ordering::Relaxed);
            }
        }
    }
}
