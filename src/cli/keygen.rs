//! `rumord keygen`.

use std::{
    fs,
    io::{self, ErrorKind, Write},
    path::{Path, PathBuf},
};

use clap::ValueHint;
use rustix::fs::{FileType, Mode};

use super::{Outcome, terminal};
use crate::{Key, disk, input};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Write it to this new file, which only you can read, and print nothing
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    out: Option<PathBuf>,
}

pub(super) fn run(args: Args) -> Outcome {
    let line = Key::generate().reveal() + "\n";
    let Some(path) = args.out.map(|out| input::locate(Path::new(""), &out)).transpose()? else {
        hide_output();
        return terminal::print(&line);
    };
    write_private(&path, &line).map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => format!(
            "{path:?} is there already, and a cluster may depend on it; delete it, or name another file"
        )
        .into(),
        _ => format!("cannot write {path:?}: {error}").into(),
    })
}

/// The file that a shell makes for `keygen > FILE` is usually readable by all.
fn hide_output() {
    let is_exposed = rustix::fs::fstat(io::stdout()).is_ok_and(|file| {
        let is_new = FileType::from_raw_mode(file.st_mode).is_file() && file.st_size == 0;
        is_new && Mode::from_raw_mode(file.st_mode).contains(Mode::ROTH)
    });
    if is_exposed && let Err(error) = rustix::fs::fchmod(io::stdout(), Mode::RUSR | Mode::WUSR) {
        terminal::note(&format!("warning: all users can read the key's file: {error}; use --out FILE"));
    }
}

fn write_private(path: &Path, text: &str) -> io::Result<()> {
    let mut file = disk::private().create_new(true).open(path)?;
    file.write_all(text.as_bytes())
        .and_then(|()| file.sync_all())
        .and_then(|()| disk::sync_name(path))
        .inspect_err(|_| drop(fs::remove_file(path)))
}
