//! `rumord node`.

mod flags;
mod log;
mod log_file;
mod reload;

use std::{
    sync::mpsc::SyncSender,
    thread,
    time::{Duration, SystemTime},
};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::json;
use signal_hook::{
    consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR2},
    iterator::Signals,
};
use tracing::level_filters::LevelFilter;

pub(super) use self::flags::Args;
use self::{log::NodeLog, log_file::LogFile};
use super::{Failure, Outcome, terminal};
use crate::{
    Node,
    node::{Credentials, Draft, Form, settings},
};

/// After SIGUSR2, which no supervisor follows with SIGKILL, clients get longer to move to another node.
const LEISURELY_LAME_DUCK: Duration = Duration::from_secs(5);

pub(super) fn run(args: Args) -> Outcome {
    // Before anything else, so that an early SIGHUP is not fatal.
    let signals = Signals::new([SIGHUP, SIGINT, SIGTERM, SIGUSR2])
        .map_err(|error| format!("cannot handle signals: {error}"))?;
    let draft = args.draft()?;
    draft.warnings.iter().for_each(|warning| terminal::note(&format!("warning: {warning}")));
    let log = NodeLog::start(draft.log_level.unwrap_or(LevelFilter::INFO))
        .map_err(|error| format!("cannot start a thread: {error}"))?;
    // The error goes by the log too, or a standard error that nobody reads would keep the process from ending.
    match serve(args, &draft, signals, &log) {
        Err(Failure::Message(message)) => {
            log.finish(Some(&format!("error: {message}")));
            Err(Failure::Reported)
        }
        outcome => {
            log.finish(None);
            outcome
        }
    }
}

fn serve(args: Args, draft: &Draft, mut signals: Signals, log: &NodeLog) -> Outcome {
    let config = draft.to_config()?;
    config.check()?;
    if args.check {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        if let Some(symptom) = Credentials::load(&config)?.tls.and_then(|tls| tls.symptom(now)) {
            terminal::note(&format!("warning: {}", symptom.to_problem(&config.dialect).text));
        }
        let seeds: Vec<_> = config.seeds()?.iter().map(ToString::to_string).collect();
        let rows = settings().filter_map(|setting| {
            let unset = matches!(setting.form, Form::Switch(_)).then_some("false");
            let value = draft.written.get(setting.name).map(String::as_str).or(unset)?;
            Some(vec![setting.name.into(), value.into()])
        });
        let settings = terminal::table(&["SETTING", "VALUE"], rows);
        return terminal::print(&format!(
            "{settings}\nValid. Keys: {}. Seeds: [{}].\n",
            config.keys.len(),
            seeds.join(", ")
        ));
    }

    // Each client takes a descriptor. If this is refused, the node just takes fewer clients.
    let most = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });
    let open = |path| {
        LogFile::open(path)
            .map_err(|error| format!("cannot write {} {path:?}: {error}", config.dialect.log_file))
    };
    let log_file = draft.log_file.as_deref().map(open).transpose()?;
    let node = Node::start(config)?;
    // Only now, so that whoever starts the node sees why that fails.
    log_file.into_iter().for_each(|file| log.move_to(file));
    let reload = reload::start(args, draft, node.clone())?;
    #[cfg(target_os = "linux")]
    super::health::serve(node.clone());
    announce(&node, draft)?;
    let signals_handle = signals.handle();
    thread::scope(|scope| {
        scope.spawn(|| signals.forever().for_each(|signal| obey(signal, &node, &reload)));
        let outcome = node.wait();
        signals_handle.close();
        outcome
    })?;
    tracing::info!("stopped");
    Ok(())
}

fn announce(node: &Node, draft: &Draft) -> Outcome {
    let (name, sender, gossip, client, http) =
        (node.name(), node.sender(), node.gossip_addr(), node.client_addr(), node.http_addr());
    tracing::info!(
        "node {name:?} (sender {sender}, {} order): gossip on {gossip}, clients {}, HTTP {}",
        draft.config.order,
        client.map_or("off".into(), |addr| format!("on {addr}")),
        http.map_or("off".into(), |addr| format!("on http://{addr}/")),
    );
    if draft.config.inject_loss > 0.0 {
        tracing::warn!(
            "dropping a share of {} of the received datagrams, as {} asks",
            draft.config.inject_loss,
            draft.config.dialect.inject_loss
        );
    }
    match draft.print_addrs {
        true => terminal::print_json(
            &json!({ "name": name, "sender": sender, "gossip": gossip, "client": client, "http": http }),
        ),
        false => Ok(()),
    }
}

fn obey(signal: i32, node: &Node, reload: &SyncSender<()>) {
    if signal == SIGHUP {
        // If a request waits already, it will see the latest files too.
        let _ = reload.try_send(());
    } else {
        tracing::info!("leaving the cluster");
        node.begin_shutdown((signal == SIGUSR2).then_some(LEISURELY_LAME_DUCK));
    }
}
