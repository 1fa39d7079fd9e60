//! The node's log. A thread of its own writes it, so a reader of standard error that stops cannot stop the node.
//!
//! tracing-appender has the same job, but it says nothing in the log of the lines that it has dropped, and prints to
//! standard output if it cannot finish.

use std::{
    io::{self, Write},
    sync::{
        atomic::Ordering::Relaxed,
        mpsc::{self, Receiver, SyncSender},
    },
    thread,
    time::Duration,
};

use tracing::level_filters::LevelFilter;

use super::log_file::LogFile;
use crate::{cli::terminal, node::DROPPED_LOG_LINES};

/// At the usual length of a line, this is under a megabyte.
const MAX_QUEUED_LINES: usize = 4096;
/// How long a process that ends waits for its last lines to be read.
const LAST_WRITE_TIME: Duration = Duration::from_secs(1);

enum LogCommand {
    Line(Vec<u8>),
    MoveTo(LogFile),
    End,
}

pub(super) struct NodeLog {
    queue: LogSender,
    /// Is disconnected when the thread has ended.
    thread: Receiver<()>,
}

#[derive(Clone)]
struct LogSender(SyncSender<LogCommand>);

impl NodeLog {
    /// Makes this the log of the process.
    pub fn start(level: LevelFilter) -> io::Result<Self> {
        let ((sender, entries), (is_running, thread)) =
            (mpsc::sync_channel(MAX_QUEUED_LINES), mpsc::channel());
        thread::Builder::new().name("rumord-log".into()).spawn(move || {
            write_lines(&entries);
            drop(is_running);
        })?;
        let queue = LogSender(sender);
        let writer = queue.clone();
        tracing_subscriber::fmt()
            .with_max_level(level)
            .with_target(false)
            .log_internal_errors(false)
            .with_writer(move || writer.clone())
            .init();
        Ok(Self { queue, thread })
    }

    /// Has the lines from now on go to a file.
    pub fn move_to(&self, file: LogFile) {
        // The thread runs until `finish`.
        let _ = self.queue.0.send(LogCommand::MoveTo(file));
    }

    /// Adds a last line, if there is one, and waits a moment for all to be written.
    pub fn finish(self, last_line: Option<&str>) {
        let last_line = last_line.map(|line| LogCommand::Line((terminal::escape(line) + "\n").into()));
        // These two wait for room, on a thread that the process need not wait for.
        let send = move || {
            last_line.into_iter().chain([LogCommand::End]).try_for_each(|entry| self.queue.0.send(entry))
        };
        if thread::Builder::new().spawn(send).is_ok() {
            let _ = self.thread.recv_timeout(LAST_WRITE_TIME);
        }
    }
}

/// The formatter writes each line with one call.
impl Write for LogSender {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if self.0.try_send(LogCommand::Line(line.to_vec())).is_err() {
            DROPPED_LOG_LINES.fetch_add(1, Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn write_lines(entries: &Receiver<LogCommand>) {
    let (mut reported, mut file) = (0, None);
    for entry in entries {
        let line = match entry {
            LogCommand::Line(line) => line,
            LogCommand::MoveTo(new) => {
                file = new.take_over().is_ok().then_some(new);
                continue;
            }
            LogCommand::End => return,
        };
        // If that fails, the line goes where the last one went, and the next tries again.
        let _ = file.as_mut().map(LogFile::make_room);
        let line = terminal::escape(String::from_utf8_lossy(&line).trim_end()) + "\n";
        if io::stderr().write_all(line.as_bytes()).is_err() {
            DROPPED_LOG_LINES.fetch_add(1, Relaxed);
            continue;
        }
        let dropped = DROPPED_LOG_LINES.load(Relaxed);
        if dropped > reported {
            let count = dropped - std::mem::replace(&mut reported, dropped);
            terminal::note(&format!(
                "dropped {count} log lines, since standard error did not take them in time"
            ));
        }
    }
}
