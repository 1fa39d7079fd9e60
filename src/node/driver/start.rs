//! Opens a node's sockets and files.

use std::sync::Arc;

use mio::{Poll, Waker};

use super::{event_loop::Driver, heap::Heap, outlet::Outlet, shutdown::Phase};
use crate::{
    net::Listener,
    node::{
        base::{Clocks, Config, Credentials, Error, Source, bind_error},
        bridge::{Inbox, Intake},
        clients::{Clients, Renewal},
        cluster::{ArchiveThreads, CountStore, Gossip, Lookup, Resolver, Store, warn_of_unused_history},
        monitoring::{Http, Telemetry},
        requests::{Addresses, Requests},
    },
    protocol::Core,
    pubsub::{DurableLimits, Envelope, Hub},
    wording::Name,
};

impl Driver {
    pub fn new(config: &Config, lookup: Lookup) -> Result<Self, Error> {
        config.check()?;
        let poll = Poll::new().map_err(Error::io("cannot make a poller"))?;
        let registry = poll.registry();
        let inbox =
            Inbox::new(Waker::new(registry, Source::Inbox.into()).map_err(Error::io("cannot make a waker"))?);
        let renewal = Renewal::start(config, &inbox)?;
        let credentials = Credentials::load(config)?;

        // The core starts its clock before any port opens: who sees a port is owed what follows.
        let clocks = Clocks::start();
        let start = clocks.now();
        let dialect = &config.dialect;
        let listen = |setting: Name, addr: Option<_>, source: Source| {
            let if_foreign = format!("give {setting} an address of this host");
            let if_taken = format!("choose another with {setting}, or use {}", setting.set_to("off"));
            let bind = |addr| {
                Listener::bind(addr, registry, source.into()).map_err(bind_error(addr, if_foreign, if_taken))
            };
            addr.map(bind).transpose()
        };
        let client = listen(dialect.client, config.client, Source::ClientListener)?;
        let http = listen(dialect.http, config.http, Source::HttpListener)?;
        let gossip = Gossip::bind(config, registry)?;
        let addresses = Addresses {
            gossip: gossip.socket.addr(),
            client: client.as_ref().map(Listener::addr),
            http: http.as_ref().map(Listener::addr),
        };

        let mut settings = config.settings(addresses.gossip);
        settings.receive_buffer = gossip.socket.receive_buffer();
        settings.client_addr = config.client_addr(addresses.client)?;
        let name = settings.name.clone();
        let mut store = None;
        if let Some(dir) = config.data_dir.as_deref().filter(|_| config.voters.contains(&name)) {
            let (opened, state) = Store::open(dir, dialect, Arc::clone(&inbox))?;
            (store, settings.voter_state) = (Some(opened), state);
        }
        let archive_dir = config.data_dir.as_deref().filter(|_| config.retain_disk.is_some());
        if let (Some(dir), None) = (&config.data_dir, archive_dir) {
            warn_of_unused_history(dir, dialect);
        }
        let archive = settings
            .has_archive()
            .then(|| ArchiveThreads::open(archive_dir, dialect, &settings, start, &inbox));
        let (archive, opened) = archive.transpose()?.unzip();
        let mut core = Core::new(settings, rand::random(), start).map_err(|error| match &store {
            Some(store) => Error::Config(format!(
                "cannot use {} {}: {}",
                dialect.data_dir,
                store.dir.display(),
                error.word(dialect)
            )),
            None => Error::Config(error.word(dialect)),
        })?;
        let (count_store, count) =
            config.data_dir.as_deref().map(|dir| CountStore::open(dir, dialect)).transpose()?.unzip();
        count.flatten().into_iter().for_each(|count| core.restore_count(count));
        core.set_sieve(Envelope::may_match);
        let mut hub = Hub::new(&core, start.time);
        hub.replayer.durables.limits =
            DurableLimits { count: config.max_durables, unacknowledged: config.max_unacked };
        if let Some(opened) = opened {
            core.use_archive(&opened);
            let unreadable = || {
                Error::Config(format!(
                    "the durable subscriptions in {} are from a later release of rumord",
                    dialect.data_dir
                ))
            };
            opened
                .durables
                .map_or(Some(()), |bytes| hub.replayer.durables.restore(&bytes))
                .ok_or_else(unreadable)?;
        }
        let resolver = Resolver::start(config.seeds()?, addresses.gossip, Arc::clone(&inbox), lookup)
            .map_err(Error::io("cannot start a thread"))?;
        let mut telemetry = Telemetry::default();
        telemetry.keys = config.keys.len();
        Ok(Self {
            outlet: Outlet::new(
                hub,
                Clients::new(client, config, credentials, (&name, core.id()), Arc::clone(&inbox)),
            ),
            http: http.map(|listener| Http::new(listener, config)),
            intake: Intake::new(inbox),
            requests: Requests::new(Arc::clone(dialect)),
            dialect: Arc::clone(dialect),
            heap: Heap::default(),
            next_chores: start.time,
            phase: Phase::Running,
            clients_first: false,
            offered_version: None,
            abandoned: 0,
            found_cluster: core.has_joined(),
            name,
            addresses,
            core,
            poll,
            gossip,
            resolver,
            _renewal: renewal,
            store,
            count_store,
            archive,
            telemetry,
            clocks,
        })
    }
}
