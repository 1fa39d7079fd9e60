//! `rumord sub`.

mod bookmark;
mod line;

use std::{
    io::{self, IsTerminal, Write},
    path::PathBuf,
    thread,
    time::Duration,
};

use serde_json::json;

use self::{
    bookmark::{Bookmark, MAX_BUFFERED},
    line::Metadata,
};
use super::{
    Failure, Outcome,
    client::{self, Client, Frame, Received, Server},
    terminal,
};
use crate::{Cursor, Gap, input::parse_duration, pubsub::subject};

const OUTPUT_BUFFER_BYTES: usize = 64 << 10;
const GAP_SID: &str = "gap";
const RECONNECT_PAUSE: Duration = Duration::from_millis(100);
/// A node that is silent for so long is pinged, and after as long again it is given up.
const SILENCE: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub(super) struct Args {
    /// What to receive. `*` stands for one token, and a final `>` for one or more
    #[arg(value_parser = client::parse_filter)]
    subject: String,
    /// Share the messages with the other members of this queue group, on any node
    #[arg(long, value_name = "GROUP", value_parser = client::parse_group)]
    queue: Option<String>,
    /// Go on from the place in this file, or from now if there is none. Keeps the file current, and reconnects by itself
    #[arg(long, value_name = "FILE", conflicts_with = "queue")]
    cursor: Option<PathBuf>,
    /// Start that long ago, unless the cursor file is there
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, conflicts_with = "queue")]
    since: Option<Duration>,
    /// Exit after this many messages
    #[arg(long, value_name = "N")]
    count: Option<u64>,
    /// Print one JSON object a line, with subject, sender and seq, and gap events too
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    server: Server,
}

struct Subscriber<'a> {
    args: &'a Args,
    /// Whether it reads the history, and then its place after all that is printed or in the buffer.
    is_replay: bool,
    place: Option<Cursor>,
    bookmark: Option<Bookmark>,
    /// Whole lines only, so that no end of this process leaves half a one.
    buffer: Vec<u8>,
    on_screen: bool,
    /// Counts of messages: with those in the buffer, and without.
    printed: u64,
    flushed: u64,
    has_subscribed: bool,
}

pub(super) fn run(args: Args) -> Outcome {
    let _lock = args.cursor.as_deref().map(bookmark::lock).transpose()?;
    let place = args.cursor.as_ref().map(Cursor::load).transpose()?.flatten();
    // With a place of its own it loses nothing in going to another node.
    let fails_over =
        args.server.count() > 1 && args.queue.is_none() && !subject::is_system(args.subject.as_bytes());
    let mut subscriber = Subscriber {
        args: &args,
        is_replay: args.cursor.is_some() || args.since.is_some() || fails_over,
        bookmark: args.cursor.clone().map(Bookmark::start).transpose()?,
        buffer: Vec::with_capacity(2 * OUTPUT_BUFFER_BYTES),
        on_screen: io::stdout().is_terminal(),
        printed: 0,
        flushed: 0,
        has_subscribed: place.is_some(),
        place,
    };
    let outcome = subscriber.follow();
    let flushed = subscriber.flush();
    subscriber.bookmark.map_or(Ok(()), |bookmark| bookmark.await_saved()).and(flushed).and(outcome)
}

impl Subscriber<'_> {
    /// Reads from one node after another. The first must answer, unless there is a place to go on from.
    fn follow(&mut self) -> Outcome {
        let (server, mut has_complained) = (&self.args.server, false);
        let mut connected = server.connect_from(0);
        loop {
            let next = connected.as_ref().map_or(0, |&(_, at)| at + 1);
            let outcome = connected.and_then(|(client, _)| {
                has_complained = false;
                self.read_from(client)
            });
            match outcome {
                Err(Failure::Unreachable(cause))
                    if self.has_subscribed && (self.args.cursor.is_some() || server.count() > 1) =>
                {
                    self.flush()?;
                    if !std::mem::replace(&mut has_complained, true) {
                        terminal::note(&format!("{cause}; trying again"));
                    }
                    thread::sleep(RECONNECT_PAUSE);
                    connected = server.connect_from(next);
                }
                outcome => return outcome,
            }
        }
    }

    fn subscribe(&self, client: &Client) -> Outcome {
        let (Args { subject: filter, queue, count, .. }, mut operations) = (self.args, Vec::new());
        if self.is_replay {
            let start = match (&self.place, self.args.since) {
                (Some(place), _) => json!({ "cursor": place.to_string() }),
                (None, Some(since)) => json!({ "since_ms": since.as_millis() as u64 }),
                (None, None) => json!("now"),
            };
            client::push_publish(&mut operations, subject::START, start.to_string().as_bytes());
            client.sender.send(&operations)?;
            return client.sender.subscribe(&format!("{}{filter}", subject::HISTORY), None, None);
        }
        let prefix = if self.args.json && !subject::is_system(filter.as_bytes()) {
            subject::WITH_METADATA
        } else {
            ""
        };
        client.sender.send(format!("SUB {} {GAP_SID}\r\n", subject::GAPS).as_bytes())?;
        client.sender.subscribe(
            &format!("{prefix}{filter}"),
            queue.as_deref(),
            count.map(|count| count - self.printed),
        )
    }

    fn read_from(&mut self, mut client: Client) -> Outcome {
        client.warn_if_cut_off();
        self.subscribe(&client)?;
        let is_watched = self.args.cursor.is_some() || self.args.server.count() > 1;
        client.set_timeout(is_watched.then_some(SILENCE))?;
        let (mut is_in_force, mut is_announced) = (false, false);
        while self.args.count.is_none_or(|count| self.printed < count)
            || (self.is_replay && self.place.is_none())
        {
            if client.is_idle()
                || self.buffer.len() >= OUTPUT_BUFFER_BYTES
                || self.printed >= self.flushed + MAX_BUFFERED
            {
                self.flush()?;
                client.await_input()?;
            }
            match client.next()? {
                Frame::Pong => is_in_force = true,
                Frame::Message(message) => self.take(&message)?,
            }
            if !is_announced && is_in_force && (self.place.is_some() || !self.is_replay) {
                // Whoever waits for this line may rely on the file from then on.
                self.flush()?;
                self.bookmark.iter().try_for_each(Bookmark::await_saved)?;
                terminal::note(&format!("subscribed to {}", self.args.subject));
                (is_announced, self.has_subscribed) = (true, true);
            }
        }
        Ok(())
    }

    fn take(&mut self, message: &Received<'_>) -> Outcome {
        match message.subject {
            subject::GAPS if self.is_replay || message.sid == GAP_SID => {
                return self.take_gap(message.payload);
            }
            subject::CURSOR if self.is_replay => {
                let place = String::from_utf8_lossy(message.payload).parse();
                self.place =
                    Some(place.map_err(|fault| format!("the node has sent an unusable cursor: {fault}"))?);
                return Ok(());
            }
            _ => {}
        }
        let metadata = Metadata::split(message.headers, self.is_replay);
        if self.args.json {
            line::write_message(&mut self.buffer, message, metadata);
        } else {
            terminal::write_payload(&mut self.buffer, message.payload, self.on_screen)?;
        }
        if let Some((place, (metadata, _))) = self.place.as_mut().zip(metadata) {
            place.advance(metadata.sender, metadata.seq, metadata.turn);
        }
        self.printed += 1;
        Ok(())
    }

    fn take_gap(&mut self, event: &[u8]) -> Outcome {
        let gap: Option<Gap> = serde_json::from_slice(event).ok();
        terminal::note(&gap.map_or_else(
            || "gap: messages may be lost, of senders that the cluster has forgotten, as after a restart without disks".into(),
            |Gap { sender, first, last }| format!("gap: messages {first} to {last} of sender {sender} are lost"),
        ));
        if self.args.json {
            line::write_gap(&mut self.buffer, gap);
        }
        self.place
            .as_mut()
            .zip(gap)
            .into_iter()
            .for_each(|(place, gap)| place.advance(gap.sender, gap.last, 0));
        Ok(())
    }

    /// The file never says more than has been written out.
    fn flush(&mut self) -> Outcome {
        self.flushed = self.printed;
        let mut write = || {
            let mut out = io::stdout().lock();
            out.write_all(&self.buffer).and_then(|()| out.flush()).map(|()| self.buffer.clear())
        };
        match self.bookmark.as_ref().zip(self.place.as_ref()) {
            Some((bookmark, place)) => bookmark.move_after(write, place, self.printed),
            None => Ok(write()?),
        }
    }
}
