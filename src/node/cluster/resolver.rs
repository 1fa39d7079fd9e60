//! Looks seeds up, away from the event loop, and again and again.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    net::SocketAddr,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
        mpsc::{self, Receiver, RecvTimeoutError, Sender},
    },
    thread,
    time::Duration,
};

use crate::{
    input::Host,
    net::family_fits,
    node::bridge::{Command, Inbox},
    sync::lock,
};

/// So that one name whose look-up hangs does not hold up all the others.
const MAX_THREADS: usize = 8;
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE_UNJOINED: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// Finds the addresses of a host. Tests bring their own.
pub type Lookup = Box<dyn Fn(&Host) -> io::Result<Vec<SocketAddr>> + Send + Sync>;

struct Lookups {
    lookup: Lookup,
    bound: SocketAddr,
    inbox: Arc<Inbox>,
    joined: AtomicBool,
    /// The last good answer for each seed.
    answers: Mutex<BTreeMap<Host, Vec<SocketAddr>>>,
}

/// Sends [`Command::Seeds`] whenever the answers change. Its threads end when it is dropped.
pub struct Resolver {
    shared: Arc<Lookups>,
    stop_signals: Vec<Sender<()>>,
}

impl Resolver {
    pub fn start(seeds: Vec<Host>, bound: SocketAddr, inbox: Arc<Inbox>, lookup: Lookup) -> io::Result<Self> {
        let shared =
            Lookups { lookup, bound, inbox, joined: AtomicBool::new(false), answers: Mutex::default() };
        let mut resolver = Self { shared: Arc::new(shared), stop_signals: Vec::new() };
        resolver.set_seeds(seeds).map(|()| resolver)
    }

    /// A name that stays among the seeds keeps its addresses until it has been looked up again.
    pub fn set_seeds(&mut self, seeds: Vec<Host>) -> io::Result<()> {
        let (shared, mut names) = (&self.shared, Vec::new());
        let mut answers = lock(&shared.answers);
        let mut earlier = std::mem::take(&mut *answers);
        for seed in BTreeSet::from_iter(seeds) {
            let addrs = match seed.literal() {
                Some(addr) => shared.usable(vec![addr]).unwrap_or_else(|error| {
                    tracing::warn!("cannot use the seed {seed}: {error}");
                    Vec::new()
                }),
                None => {
                    names.push(seed.clone());
                    earlier.remove(&seed).unwrap_or_default()
                }
            };
            answers.insert(seed, addrs);
        }
        shared.report(&answers);
        drop(answers);

        self.stop_signals.clear();
        for share in names.chunks(names.len().div_ceil(MAX_THREADS).max(1)) {
            let (shared, share, (stop_signal, stopped)) =
                (Arc::clone(shared), share.to_vec(), mpsc::channel());
            thread::Builder::new().name("rumord-dns".into()).spawn(move || shared.watch(&share, &stopped))?;
            self.stop_signals.push(stop_signal);
        }
        Ok(())
    }

    pub fn handle_joined(&self) {
        self.shared.joined.store(true, Relaxed);
    }
}

impl Lookups {
    fn watch(&self, names: &[Host], stopped: &Receiver<()>) {
        let (mut pause, mut failing) = (FIRST_PAUSE, BTreeSet::new());
        loop {
            for name in names {
                match (self.lookup)(name).and_then(|addrs| self.usable(addrs)) {
                    Ok(addrs) => {
                        failing.remove(name);
                        let mut answers = lock(&self.answers);
                        // The name may have ceased to be a seed during the look-up.
                        if let Some(known) = answers.get_mut(name).filter(|known| **known != addrs) {
                            *known = addrs;
                            self.report(&answers);
                        }
                    }
                    Err(error) if failing.insert(name) => {
                        tracing::warn!("cannot use the seed {name} for now: {error}")
                    }
                    Err(_) => {}
                }
            }
            if stopped.recv_timeout(pause) != Err(RecvTimeoutError::Timeout) {
                return;
            }
            pause = (pause * 2).min(if self.joined.load(Relaxed) {
                LONGEST_PAUSE
            } else {
                LONGEST_PAUSE_UNJOINED
            });
        }
    }

    fn usable(&self, mut addrs: Vec<SocketAddr>) -> io::Result<Vec<SocketAddr>> {
        addrs.retain(|&addr| family_fits(self.bound, addr));
        addrs.sort_unstable();
        if addrs.is_empty() {
            let fault =
                format!("it has no address in the family of the bound {}; bind [::] to use both", self.bound);
            return Err(io::Error::other(fault));
        }
        Ok(addrs)
    }

    fn report(&self, answers: &BTreeMap<Host, Vec<SocketAddr>>) {
        let seeds: BTreeSet<_> = answers.values().flatten().copied().collect();
        let are_some_unresolved = answers.values().any(Vec::is_empty);
        // A node that has stopped needs no seeds.
        let _ = self.inbox.send(Command::Seeds { addrs: seeds.into_iter().collect(), are_some_unresolved });
    }
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;

    use super::*;
    use crate::{Config, Event, Node};

    #[test]
    fn a_name_that_hangs_then_fails_then_is_stale_is_joined_once_it_is_right() {
        let patience = Duration::from_secs(60);
        let config = Config { bind: ([127, 0, 0, 1], 0).into(), ..Config::default() };
        let (seed, mut subscription) = Node::start_subscribed(config.clone(), "a").unwrap();
        let (answer, answers) = mpsc::sync_channel(0);
        let answers = Mutex::new(answers);
        let lookup = Box::new(move |_: &Host| lock(&answers).recv().map_err(io::Error::other)?);
        let config = Config { join: vec!["seed.test".into()], ..config };
        let (node, ()) = Node::launch(&config, lookup, |_| Ok(())).unwrap();

        // The look-up hangs until it is answered, and the loop must not.
        node.publish("a", "early").unwrap();
        assert!(!node.status().wait().unwrap().ready);
        answer.send(Err(io::Error::other("no such host"))).unwrap();
        let [stale, other] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
        answer.send(Ok(vec![stale.local_addr().unwrap()])).unwrap();
        stale.set_read_timeout(Some(patience)).unwrap();
        stale.recv(&mut [0; 2048]).unwrap();
        assert!(!node.status().wait().unwrap().ready);

        answer.send(Ok(vec![other.local_addr().unwrap(), seed.gossip_addr()])).unwrap();
        while !matches!(subscription.recv_timeout(patience).unwrap().unwrap(), Event::Message(_)) {}
        assert!(node.status().wait().unwrap().ready);
    }
}
