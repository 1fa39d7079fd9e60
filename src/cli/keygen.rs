//! `rumord keygen`.

use std::{
    fs::{self, File},
    io::{self, ErrorKind, Write},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use clap::ValueHint;

use super::{Outcome, terminal};
use crate::{Key, input};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Write it to this new file, which only you can read, and print nothing
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    out: Option<PathBuf>,
}

pub(super) fn run(args: Args) -> Outcome {
    let line = Key::generate().reveal() + "\n";
    let Some(path) = args.out.map(|out| input::locate(Path::new(""), &out)) else {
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

fn write_private(path: &Path, text: &str) -> io::Result<()> {
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
    file.write_all(text.as_bytes())
        .and_then(|()| file.sync_all())
        .inspect_err(|_| drop(fs::remove_file(path)))
}
