//! Datagrams, fed through to a running core.
#![no_main]

use rumord::internals::sim::fuzz::{feed_datagrams, seed_inputs};

/// `scripts/fuzz` names the corpus.
fn sow() {
    let Some(corpus) = std::env::var_os("FUZZ_CORPUS").map(std::path::PathBuf::from) else { return };
    for (number, input) in seed_inputs().into_iter().enumerate() {
        std::fs::write(corpus.join(format!("seed-{number}")), input).expect("the corpus is a directory");
    }
}

libfuzzer_sys::fuzz_target!(init: sow(), |data: &[u8]| feed_datagrams(data));
