//! Durations, sizes and shares in their usual spellings.

use std::time::Duration;

/// Keeps sums of times far from overflow.
const MAX_SECONDS: f64 = 10.0 * 365.0 * 86_400.0;
const MAX_BYTES: f64 = (1u64 << 50) as f64;

/// Splits off a leading number and the unit after it.
fn quantity(text: &str) -> Option<(f64, &str, &str)> {
    let (number, rest) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.' && c != '_').unwrap_or(text.len()));
    let rest = rest.trim_start();
    let (unit, rest) = rest.split_at(rest.find(|c: char| !c.is_alphabetic()).unwrap_or(rest.len()));
    Some((number.replace('_', "").parse().ok()?, unit, rest.trim_start()))
}

/// Reads `250ms`, `1.5s`, `5 min` or `1h30m`. A bare number is seconds.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let fault = || "expected a duration of up to ten years, such as 250ms, 30s, 5m or 1h30m".to_owned();
    let text = text.trim().to_lowercase();
    let (mut rest, mut seconds) = (text.as_str(), 0.0);
    loop {
        let (number, unit, after) = quantity(rest).ok_or_else(fault)?;
        seconds += number
            * match unit {
                "" if rest == text && after.is_empty() => 1.0,
                "us" | "µs" | "μs" | "usec" | "microsecond" | "microseconds" => 1e-6,
                "ms" | "msec" | "millisecond" | "milliseconds" => 1e-3,
                "s" | "sec" | "secs" | "second" | "seconds" => 1.0,
                "m" | "min" | "mins" | "minute" | "minutes" => 60.0,
                "h" | "hr" | "hrs" | "hour" | "hours" => 3_600.0,
                "d" | "day" | "days" => 86_400.0,
                "w" | "week" | "weeks" => 7.0 * 86_400.0,
                _ => return Err(fault()),
            };
        rest = after;
        if rest.is_empty() {
            return (seconds <= MAX_SECONDS)
                .then(|| Duration::from_micros((seconds * 1e6).round() as u64))
                .ok_or_else(fault);
        }
    }
}

/// Reads `4096`, `64MiB`, `1.5 GB` or `512k`. `kB`, `MB`, `GB` and `TB` are powers of 1,000; the other
/// units are powers of 1,024.
pub fn parse_size(text: &str) -> Result<usize, String> {
    let fault = || "expected a size such as 4096, 512KiB, 64MiB or 1GB".to_owned();
    let text = text.trim().to_lowercase();
    let Some((number, unit, "")) = quantity(&text) else { return Err(fault()) };
    let factor: u64 = match unit {
        // 1.232 is a slip, or a thousands separator.
        "" | "b" | "byte" | "bytes" if !text.contains('.') => 1,
        "k" | "ki" | "kib" => 1 << 10,
        "m" | "mi" | "mib" => 1 << 20,
        "g" | "gi" | "gib" => 1 << 30,
        "t" | "ti" | "tib" => 1 << 40,
        "kb" => 1_000,
        "mb" => 1_000_000,
        "gb" => 1_000_000_000,
        "tb" => 1_000_000_000_000,
        _ => return Err(fault()),
    };
    let bytes = (number * factor as f64).round();
    usize::try_from(bytes as u64).ok().filter(|_| bytes <= MAX_BYTES).ok_or_else(fault)
}

/// Reads `0.1` or `10%`.
pub fn parse_share(text: &str) -> Result<f64, String> {
    let text = text.trim();
    let share = match text.strip_suffix('%') {
        Some(percent) => percent.trim_end().parse().map(|percent: f64| percent / 100.0),
        None => text.parse(),
    };
    share
        .ok()
        .filter(|share| (0.0..=1.0).contains(share))
        .ok_or_else(|| "expected a share from 0 to 1, such as 0.1 or 10%".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn usual_spellings_are_read() {
        for text in ["90", "90s", "1.5m", "1m30s", " 1 min 30 Seconds ", "90000MS", "0.025h"] {
            assert_eq!(parse_duration(text), Ok(Duration::from_secs(90)), "{text}");
        }
        for text in ["1572864", "1_572_864 B", "1536k", "1.5MiB", "1.5 mi", "1572.864kB"] {
            assert_eq!(parse_size(text), Ok(1_572_864), "{text}");
        }
        assert_eq!((parse_share("0.25"), parse_share("25 %")), (Ok(0.25), Ok(0.25)));
    }

    #[test]
    fn doubtful_spellings_are_refused() {
        for text in ["", "s", "-1s", "1h30", "1 30s", "1,5s", "5 months", "99999999999999999999d"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
        for text in ["", "1.232", "1,232", "64 Mbit", "1k2", "9999999999999999999GB"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
        assert!(["10", "-0.1", "NaN", "101%"].iter().all(|text| parse_share(text).is_err()));
    }
}
