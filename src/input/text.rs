//! The one place that turns a saved file into lines of text.

use std::{
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
};

/// Far above any real list, and it keeps a wrong path such as `/dev/zero` harmless.
const MAX_FILE_BYTES: u64 = 16 << 20;
const NUL_FAULT: &str = "it has NUL bytes, as UTF-16 without a byte-order mark does; save the file as UTF-8";

/// What is wrong in a file, and on which line, if it is on one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LineError(pub Option<usize>, pub String);

/// Why a file is of no use.
#[derive(Debug, thiserror::Error)]
pub enum FileError {
    #[error("{context}: {cause}")]
    Unreadable { context: String, cause: io::Error },
    #[error("{0}")]
    Invalid(String),
}

/// Resolves a path that is relative to `base`. A leading `~` is the home directory.
pub fn locate(base: &Path, given: &Path) -> Result<PathBuf, FileError> {
    let literal = base.join(given);
    let Some((rest, home)) = given.strip_prefix("~").ok().zip(std::env::home_dir()) else {
        return Ok(literal);
    };
    let meant = home.join(rest);
    // Going on would leave votes or a history behind without a word.
    match literal.exists() {
        true => Err(FileError::Invalid(format!(
            "{given:?} means {meant:?}, but {:?} exists in a directory that is literally called ~, and may hold \
             data; move it to {meant:?}, or write \"./{}\" to use it where it is",
            std::path::absolute(&literal).unwrap_or(literal),
            given.display()
        ))),
        false => Ok(meant),
    }
}

/// Reads, decodes and parses a file. Errors name it as `what`, with its path and the line.
pub fn read_file<T>(
    what: &str,
    path: &Path,
    parse: impl FnOnce(&str) -> Result<T, LineError>,
) -> Result<T, FileError> {
    let place = format!("{what} {}", path.display());
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|cause| FileError::Unreadable { context: format!("cannot read the {place}"), cause })?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        let fault = format!("the {place} is larger than {} MiB; is it the right file?", MAX_FILE_BYTES >> 20);
        return Err(FileError::Invalid(fault));
    }
    let text = decode(&bytes);
    parse(&text).map_err(|LineError(line, fault)| {
        // A parser's own complaint about UTF-16 that was read as UTF-8 would not name the cause.
        let culprit = line.and_then(|line| text.lines().nth(line - 1)).unwrap_or(&text);
        let fault = if culprit.contains('\0') { NUL_FAULT } else { &fault };
        FileError::Invalid(match line {
            Some(line) => format!("{place}, line {line}: {fault}"),
            None => format!("{place}: {fault}"),
        })
    })
}

/// Decodes UTF-8, or UTF-16 if a byte-order mark says so, and ends every line with `\n` alone. Other bytes become
/// U+FFFD, which is harmless in a comment; [`check_decoded`] finds it elsewhere.
pub fn decode(bytes: &[u8]) -> String {
    let (text, ..) = encoding_rs::UTF_8.decode(bytes);
    // Joined files have byte-order marks in the middle, pasted text has zero-width spaces, and old editors add a Ctrl-Z.
    text.trim_end_matches('\u{1a}')
        .replace(['\u{feff}', '\u{200b}'], "")
        .replace("\r\n", "\n")
        .replace('\r', "\n")
}

/// Refuses a name or a secret in which [`decode`] has met bytes that are no text.
pub fn check_decoded(text: &str) -> Result<(), String> {
    match text.contains(['\u{fffd}', '\0']) {
        true => Err("this is not UTF-8 text; save the file as UTF-8".into()),
        false => Ok(()),
    }
}

/// What stands before a comment. A `#` starts one at the start of a line or after a space.
pub(super) fn before_comment(line: &str) -> &str {
    let starts_comment =
        |&(at, _): &(usize, &str)| line[..at].chars().next_back().is_none_or(char::is_whitespace);
    line.match_indices('#').find(starts_comment).map_or(line, |(at, _)| &line[..at]).trim()
}

/// Parses each line that holds more than spaces and a comment, and keeps the first of equal entries.
pub(super) fn entries<T: PartialEq>(
    text: &str,
    most: usize,
    parse: impl Fn(&str) -> Result<Vec<T>, String>,
) -> Result<Vec<T>, LineError> {
    parse_lines(text.lines().map(before_comment), most, parse)
}

/// As [`entries`], for lines that may hold any character. Only a whole line can be a comment.
pub(super) fn whole_entries<T: PartialEq>(
    text: &str,
    most: usize,
    parse: impl Fn(&str) -> Result<Vec<T>, String>,
) -> Result<Vec<T>, LineError> {
    let lines = text.lines().map(str::trim).map(|line| if line.starts_with('#') { "" } else { line });
    parse_lines(lines, most, parse)
}

fn parse_lines<'a, T: PartialEq>(
    lines: impl Iterator<Item = &'a str>,
    most: usize,
    parse: impl Fn(&str) -> Result<Vec<T>, String>,
) -> Result<Vec<T>, LineError> {
    let mut found = Vec::new();
    for (number, content) in (1..).zip(lines).filter(|(_, content)| !content.is_empty()) {
        let fault = |fault| LineError(Some(number), fault);
        for entry in check_decoded(content).and_then(|()| parse(content)).map_err(fault)? {
            if !found.contains(&entry) {
                found.push(entry);
            }
            if found.len() > most {
                return Err(fault(format!("this is one entry too many; the limit is {most}")));
            }
        }
    }
    Ok(found)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(bytes: &[u8]) -> Result<Vec<String>, LineError> {
        entries(&decode(bytes), 9, |line| Ok(vec![line.to_owned()]))
    }

    #[test]
    fn a_list_reads_the_same_however_it_was_saved() {
        let utf16 =
            |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<u8>>();
        let saved = [
            b"a\nb#1\n".to_vec(),
            b"\xef\xbb\xbfa\r\nb#1".to_vec(),
            b"a\rb#1\r\x1a".to_vec(),
            b"# B\xfcro\n\n  a\t# caf\xe9\n\xc2\xa0b#1 \na\n".to_vec(),
            utf16("\u{feff}a\r\nb#1\r\n", u16::to_le_bytes),
            utf16("\u{feff}a\nb#1", u16::to_be_bytes),
            b"a # \0\nb#1".to_vec(),
        ];
        for bytes in saved {
            assert_eq!(lines(&bytes), Ok(vec!["a".into(), "b#1".into()]), "{}", bytes.escape_ascii());
        }
    }

    #[test]
    fn utf16_without_a_mark_is_refused_with_its_cause() {
        let file = tempfile::NamedTempFile::new().unwrap();
        for unit in [u16::to_le_bytes, u16::to_be_bytes] {
            std::fs::write(&file, Vec::from_iter("# c\na\n".encode_utf16().flat_map(unit))).unwrap();
            let faults = [
                crate::input::read_token(file.path()).unwrap_err(),
                crate::input::read_peers(file.path()).unwrap_err(),
                crate::input::read_certificates("--tls-cert", file.path()).unwrap_err(),
            ];
            assert!(faults.iter().all(|fault| fault.to_string().ends_with(NUL_FAULT)), "{faults:?}");
        }
    }

    #[test]
    fn a_legacy_code_page_outside_a_comment_is_named_with_its_line() {
        let LineError(line, fault) = lines(b"a\r\n\r\nb\xfcro\r\n").unwrap_err();
        assert!(line == Some(3) && fault.contains("UTF-8"), "{line:?} {fault}");
    }
}
