//! Prints each message or runs the command for it, and moves the place as far as they are handled.

use std::{
    ffi::OsStr,
    io::{self, IsTerminal, Write},
};

use super::{
    args::Args,
    bookmark::MAX_BUFFERED,
    events::{EventBatch, FeedEvent, MessageView},
    exec, line,
    pipe::Pipe,
    progress::{CursorMove, HandledCursor},
    signals,
};
use crate::{
    Gap,
    cli::{Failure, Outcome, terminal},
};

const OUTPUT_BUFFER_BYTES: usize = 64 << 10;

pub struct Handler<'a> {
    args: &'a Args,
    /// These two are set only with a cursor file, and `pipe` only if standard output is one.
    progress: Option<HandledCursor>,
    pipe: Option<Pipe>,
    /// Whole lines only, so that no end of this process leaves half a one, and where each ends.
    buffer: Vec<u8>,
    ends: Vec<usize>,
    on_screen: bool,
    /// The lines so far, with those in the buffer, or the commands that have succeeded.
    given: u64,
}

impl<'a> Handler<'a> {
    pub fn new(args: &'a Args, progress: Option<HandledCursor>) -> Outcome<Self> {
        let pipe = if progress.is_some() && args.exec.is_none() { Pipe::of_output()? } else { None };
        let on_screen = io::stdout().is_terminal();
        Ok(Self { args, progress, pipe, buffer: Vec::new(), ends: Vec::new(), on_screen, given: 0 })
    }

    pub fn take(&mut self, batch: &EventBatch, event: &FeedEvent) -> Outcome {
        match event {
            FeedEvent::Subscribed => {
                // Whoever waits for this line may rely on the file from then on.
                self.save()?;
                terminal::note(&format!("subscribed to {}", self.args.subject));
            }
            FeedEvent::Message(stored) => self.take_message(&batch.message(stored))?,
            &FeedEvent::Gap(gap) => self.take_gap(gap)?,
            FeedEvent::Place(place) => {
                // The first cursor is saved without waiting for the reader. Without a file, the next run would start
                // from its own present.
                let is_first = self.progress.as_ref().is_some_and(|progress| progress.place.is_none());
                if is_first {
                    self.flush()?;
                }
                self.plan(if is_first { 0 } else { self.given }, CursorMove::To(place.clone()));
            }
        }
        let is_full = self.buffer.len() >= OUTPUT_BUFFER_BYTES || self.ends.len() as u64 >= MAX_BUFFERED;
        if is_full { self.flush() } else { Ok(()) }
    }

    fn take_message(&mut self, message: &MessageView<'_>) -> Outcome {
        match &self.args.exec {
            Some(command) => self.run(command, message)?,
            None if self.args.json => line::write_message(&mut self.buffer, message)?,
            None => terminal::write_payload(&mut self.buffer, message.payload, self.on_screen)?,
        }
        self.count_one();
        if let Some(known) = message.metadata {
            self.plan(self.given, CursorMove::Past(known.sender, known.seq, known.turn));
        }
        if self.args.exec.is_some() { self.save() } else { Ok(()) }
    }

    fn run(&self, command: &OsStr, message: &MessageView<'_>) -> Outcome {
        let mut json = Vec::new();
        let input = match self.args.json {
            true => line::write_message(&mut json, message).map(|()| &json[..])?,
            false => message.payload,
        };
        // Exiting on a failure is safe only with a cursor, which brings the message again.
        Ok(match self.progress {
            Some(_) => {
                exec::run(command, message, input).map_err(|fault| fault + "; the next run begins with it")
            }
            None => exec::insist(command, message, input)
                .map_err(|fault| fault + "; it and those that waited behind it stay unhandled"),
        }?)
    }

    fn take_gap(&mut self, gap: Option<Gap>) -> Outcome {
        terminal::note(&gap.map_or_else(
            || "gap: messages may be lost, since the history has gone back, as after a restart of all nodes without disks or from backups".into(),
            |Gap { sender, first, last }| format!("gap: messages {first} to {last} of sender {sender} are lost"),
        ));
        if self.args.json && self.args.exec.is_none() {
            line::write_gap(&mut self.buffer, gap)?;
            self.count_one();
        }
        // A first place covers the gaps before it.
        if let Some(gap) =
            gap.filter(|_| self.progress.as_ref().is_some_and(|progress| progress.place.is_some()))
        {
            self.plan(self.given, CursorMove::Past(gap.sender, gap.last, 0));
        }
        Ok(())
    }

    fn count_one(&mut self) {
        self.given += 1;
        self.ends.extend(self.args.exec.is_none().then_some(self.buffer.len()));
    }

    fn plan(&mut self, after: u64, step: CursorMove) {
        if let Some(progress) = &mut self.progress {
            progress.plan(after, step);
        }
    }

    fn settle(&mut self) -> Outcome {
        let written = self.given - self.ends.len() as u64;
        let handled = self.pipe.as_ref().map_or(written, |pipe| pipe.handled);
        self.progress.iter_mut().try_for_each(|progress| progress.settle(handled))
    }

    fn save(&mut self) -> Outcome {
        self.settle()?;
        self.progress.iter().try_for_each(HandledCursor::await_saved)
    }

    pub fn flush(&mut self) -> Outcome {
        match self.pipe.as_mut().zip(self.progress.as_mut()) {
            Some((pipe, progress)) => {
                pipe.write(&self.buffer, &self.ends, |handled| progress.settle(handled))?
            }
            None => io::stdout().write_all(&self.buffer).and_then(|()| io::stdout().flush())?,
        }
        self.buffer.clear();
        self.ends.clear();
        self.settle()
    }

    /// Saves the place after all that has been handled.
    pub fn finish(mut self) -> Outcome {
        let finished = self.pipe.as_mut().map_or(Ok(()), Pipe::finish);
        self.settle()?;
        // The reader may only have passed lines on, as in `sub | jq | head`, and have died of the next program's end.
        if matches!(finished, Err(Failure::OutputClosed)) && !signals::has_come() {
            self.progress.iter().try_for_each(HandledCursor::step_back)?;
        }
        self.progress.iter().try_for_each(HandledCursor::await_saved).and(finished)
    }
}
