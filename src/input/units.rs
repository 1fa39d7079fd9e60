//! Durations, sizes and shares in their usual spellings.

use std::time::Duration;

use fundu::{CustomDurationParser, CustomTimeUnit, TimeUnit};
use parse_size::UnitSystem;

/// Ten years, which keeps sums of times far from overflow.
const MAX_DURATION: Duration = Duration::from_secs(10 * 365 * 86_400);
const MAX_BYTES: u64 = 1 << 50;
const TIME_UNITS: [CustomTimeUnit<'static>; 7] = [
    CustomTimeUnit::with_default(
        TimeUnit::MicroSecond,
        &["us", "µs", "μs", "usec", "microsecond", "microseconds"],
    ),
    CustomTimeUnit::with_default(TimeUnit::MilliSecond, &["ms", "msec", "millisecond", "milliseconds"]),
    CustomTimeUnit::with_default(TimeUnit::Second, &["s", "sec", "secs", "second", "seconds"]),
    CustomTimeUnit::with_default(TimeUnit::Minute, &["m", "min", "mins", "minute", "minutes"]),
    CustomTimeUnit::with_default(TimeUnit::Hour, &["h", "hr", "hrs", "hour", "hours"]),
    CustomTimeUnit::with_default(TimeUnit::Day, &["d", "day", "days"]),
    CustomTimeUnit::with_default(TimeUnit::Week, &["w", "week", "weeks"]),
];

/// Letter case, the `_` between digits, the kind of space and the 0 of `0.5` do not matter.
fn normalize(text: &str) -> String {
    let text = text.trim().to_lowercase().replace('_', "").replace(char::is_whitespace, " ");
    let is_digit = |c: char| c.is_ascii_digit();
    let lacks_zero = |at: usize| !text[..at].ends_with(is_digit) && text[at + 1..].starts_with(is_digit);
    let with_zero = |(at, c)| (c == '.' && lacks_zero(at)).then_some('0').into_iter().chain([c]);
    text.char_indices().flat_map(with_zero).collect()
}

/// Reads `250ms`, `1.5s`, `5 min` or `1h30m`. A bare number is seconds.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let text = normalize(text);
    let runs =
        |is_part: fn(char) -> bool| Vec::from_iter(text.split(|c| !is_part(c)).filter(|run| !run.is_empty()));
    let (numbers, units) = (runs(|c| c.is_ascii_digit() || c == '.'), runs(char::is_alphabetic));
    // The parser would take the 30 of `1h30` for seconds, and the 1.5 of `1.5.5s`.
    let lacks_unit =
        numbers.len() > units.len().max(1) || numbers.iter().any(|one| one.matches('.').count() > 1);
    let parser = CustomDurationParser::builder().time_units(&TIME_UNITS).allow_time_unit_delimiter();
    let parsed = parser.disable_exponent().parse_multiple(None).build().parse(&text);
    parsed
        .ok()
        .and_then(|duration| Duration::try_from(duration).ok())
        .filter(|&duration| !lacks_unit && duration <= MAX_DURATION)
        .ok_or_else(|| "expected a duration of up to ten years, such as 250ms, 30s, 5m or 1h30m".into())
}

/// Reads `4096`, `64MiB`, `1.5 GB` or `512k`. `kB`, `MB`, `GB` and `TB` are powers of 1,000; the other
/// units are powers of 1,024.
pub fn parse_size(text: &str) -> Result<usize, String> {
    let text = normalize(text).replace("bytes", "b").replace("byte", "b");
    let system = if text.ends_with('b') { UnitSystem::Decimal } else { UnitSystem::Binary };
    let parsed = parse_size::Config::new().with_unit_system(system).parse_size(&text);
    // It would also round `1.232` and join `1 5G`, which are slips or have thousands separators.
    let splits_a_byte = text.contains('.') && !text.contains(['k', 'm', 'g', 't']);
    let numbers = text.split(' ').filter(|word| word.contains(|c: char| c.is_ascii_digit())).count();
    parsed
        .ok()
        .filter(|&bytes| !splits_a_byte && numbers == 1 && bytes <= MAX_BYTES)
        .and_then(|bytes| usize::try_from(bytes).ok())
        .ok_or_else(|| "expected a size such as 4096, 512KiB, 64MiB or 1GB".into())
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
        for text in [
            "90",
            "90s",
            "1.5m",
            "1m30s",
            "1m.5m",
            " 1 min 30 Seconds ",
            "90000MS",
            "0.025h",
            ".025 hours",
            "30s1m",
            "90_000_000 µs",
            "90\u{a0}s",
        ] {
            assert_eq!(parse_duration(text), Ok(Duration::from_secs(90)), "{text}");
        }
        for text in [
            "1572864",
            "1_572_864 B",
            "1536k",
            "1.5MiB",
            "1.5 mi",
            "1572.864kB",
            "1572864 bytes",
            "1.5M",
            ".001572864GB",
        ] {
            assert_eq!(parse_size(text), Ok(1_572_864), "{text}");
        }
        assert_eq!((parse_share("0.25"), parse_share("25 %")), (Ok(0.25), Ok(0.25)));
    }

    #[test]
    fn doubtful_spellings_are_refused() {
        for text in [
            "",
            "s",
            "-1s",
            "1h30",
            "1 30s",
            "1,5s",
            "1m-1s",
            "1.5.5s",
            ".",
            ".s",
            "inf",
            "1e3",
            "5 months",
            "99999999999999999999d",
        ] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
        for text in
            ["", "1.232", "1,232", "64 Mbit", "1k2", "1 5G", "k", ".k", "1.5B", "-1", "9999999999999999999GB"]
        {
            assert!(parse_size(text).is_err(), "{text}");
        }
        assert!(["10", "-0.1", "NaN", "101%"].iter().all(|text| parse_share(text).is_err()));
    }
}
