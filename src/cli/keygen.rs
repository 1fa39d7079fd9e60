//! `rumord keygen`.

use super::{Outcome, terminal};
use crate::Key;

pub(super) fn run() -> Outcome {
    terminal::print(&(Key::generate().reveal() + "\n"))
}
