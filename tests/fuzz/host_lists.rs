//! Saved files: host lists above all, and the other parsers of people's input.
#![no_main]

use rumord::internals::input::{
    decode, parse_duration, parse_host_file, parse_keys, parse_size, parse_token,
};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let text = decode(data);
    let _ = (parse_keys(&text), parse_token(&text), parse_duration(&text), parse_size(&text));
    if let Ok(hosts) = parse_host_file(&text) {
        let normal: Vec<String> = hosts.iter().map(ToString::to_string).collect();
        assert!(normal.concat().chars().all(|c| c.is_ascii_alphanumeric() || "-_.:[]%".contains(c)));
        assert_eq!(parse_host_file(&normal.join("\r\n")), Ok(hosts));
    }
});
