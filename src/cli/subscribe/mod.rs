//! `rumord sub`. A feed reads from the node, and a handler deals with what it brings.

mod args;
mod bookmark;
mod events;
mod exec;
mod feed;
mod handler;
mod line;
mod pipe;
mod progress;
mod signals;

use std::{sync::mpsc::RecvTimeoutError, time::Duration};

pub(super) use self::args::Args;
use self::{feed::NodeFeed, handler::Handler, progress::HandledCursor};
use super::{Failure, Outcome};

/// After a signal, how long the output and the disk are waited for. A command is waited for until a second signal.
const EXIT_PATIENCE: Duration = Duration::from_secs(2);
/// How often an idle `sub` looks for a signal, and for a reader that has gone.
const IDLE_CHECK: Duration = Duration::from_millis(50);

pub(super) fn run(args: Args) -> Outcome {
    let progress = args.cursor.as_deref().map(|path| HandledCursor::open(path, &args.subject)).transpose()?;
    if args.cursor.is_some() || args.exec.is_some() || args.queue.is_some() {
        signals::defer(args.exec.is_none().then_some(EXIT_PATIENCE))?;
    }
    let place = progress.as_ref().and_then(|progress| progress.place.clone());
    let mut handler = Handler::new(&args, progress)?;
    let outcome = handle(NodeFeed::start(args.clone(), place), &mut handler, args.queue.is_some());
    let outcome = worst(outcome, handler.finish());
    if matches!(outcome, Ok(()) | Err(Failure::OutputClosed)) {
        signals::obey();
    }
    outcome
}

/// A closed output is no fault, and must not hide one.
fn worst(first: Outcome, second: Outcome) -> Outcome {
    match first {
        Ok(()) | Err(Failure::OutputClosed) => second.and(first),
        fault => fault,
    }
}

fn handle(feed: NodeFeed, handler: &mut Handler<'_>, is_in_group: bool) -> Outcome {
    // No other member of a group gets what this one was given, so after a signal it handles that first.
    let must_stop = || {
        if signals::has_come() && is_in_group {
            feed.leave();
        }
        signals::has_come() && !is_in_group
    };
    while !must_stop() {
        let batch = match feed.next(Duration::ZERO) {
            Err(RecvTimeoutError::Timeout) => handler.flush().map(|()| feed.next(IDLE_CHECK))?,
            at_hand => at_hand,
        };
        match batch {
            Ok(batch) => {
                let mut events = batch.events.iter().take_while(|_| !must_stop());
                events.try_for_each(|event| handler.take(&batch, event))?;
            }
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return worst(handler.flush(), feed.finish()),
        }
    }
    handler.flush()
}
