//! Datagrams, fed through to a running core.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| rumord::internals::sim::fuzz::feed_datagrams(data));
