//! Files of keys, tokens and passwords. No error repeats what a line holds.

use std::{os::unix::fs::PermissionsExt, path::Path};

use rustix::fs::{StatVfsMountFlags, statvfs};

use super::text::{FileError, LineError, entries, read_file};
use crate::wire::Key;

/// A datagram is tried with each key, so the list must stay short.
const MAX_KEYS: usize = 16;
/// Leaves room in a `CONNECT` line for the rest.
const MAX_TOKEN_BYTES: usize = 1024;
const MAX_USERS: usize = 10_000;

/// As [`read_file`], with a warning if every user of the host can get at the file.
pub fn read_secret_file<T>(
    what: &str,
    path: &Path,
    parse: impl FnOnce(&str) -> Result<T, LineError>,
) -> Result<T, FileError> {
    let secret = read_file(what, path, parse)?;
    let mode = path.metadata().map_or(0, |file| file.permissions().mode());
    // Container runtimes mount secrets so, for a container that has no other users.
    let is_mounted = statvfs(path).is_ok_and(|mount| mount.f_flag.contains(StatVfsMountFlags::RDONLY));
    if mode & 0o006 != 0 && !is_mounted {
        let right = if mode & 0o002 != 0 { "write" } else { "read" };
        tracing::warn!("every user of this host can {right} the {what} {path:?}; run `chmod 600` on it");
    }
    Ok(secret)
}

pub fn read_keys(path: &Path) -> Result<Vec<Key>, FileError> {
    read_secret_file("key file", path, parse_keys)
}

/// The keys of a key file, in order.
pub fn parse_keys(text: &str) -> Result<Vec<Key>, LineError> {
    let keys = entries(text, MAX_KEYS, |line| {
        line.parse::<Key>().map(|key| vec![key]).map_err(|error| error.to_string())
    })?;
    match keys.is_empty() {
        true => Err(LineError(None, "it holds no key; make one with `rumord keygen`".into())),
        false => Ok(keys),
    }
}

/// The one token of a token file.
pub fn parse_token(text: &str) -> Result<String, LineError> {
    let mut tokens = entries(text, 1, |line| match line.len() > MAX_TOKEN_BYTES {
        true => Err(format!("a token has at most {MAX_TOKEN_BYTES} bytes")),
        false => Ok(vec![line.to_owned()]),
    })?;
    let advice = "it holds no token (a leading # starts a comment); make one with `rumord keygen`";
    tokens.pop().ok_or_else(|| LineError(None, advice.into()))
}

/// The one password of a password file.
pub fn parse_password(text: &str) -> Result<String, LineError> {
    let mut passwords = entries(text, 1, |line| Ok(vec![line.to_owned()]))?;
    passwords
        .pop()
        .ok_or_else(|| LineError(None, "it holds no password (a leading # starts a comment)".into()))
}

/// The users and passwords of a users file. A user may have several, so that one can replace another.
pub fn parse_users(text: &str) -> Result<Vec<(String, String)>, LineError> {
    let users = entries(text, MAX_USERS, |line| {
        let (user, password) = line.split_once(':').unwrap_or_default();
        let (user, password) = (user.trim(), password.trim());
        let fault = if user.is_empty() || password.is_empty() {
            "expected user:password, with neither empty (a # after a space starts a comment)".into()
        } else if line.len() > MAX_TOKEN_BYTES {
            format!("a user and a password have at most {MAX_TOKEN_BYTES} bytes together")
        } else if ["$2a$", "$2b$", "$2y$", "$apr1$"].iter().any(|hash| password.starts_with(hash)) {
            "this is the hash of a password; write the password itself".into()
        } else {
            return Ok(vec![(user.to_owned(), password.to_owned())]);
        };
        Err(fault)
    })?;
    match users.is_empty() {
        true => Err(LineError(None, "it holds no user; write one user:password a line".into())),
        false => Ok(users),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_keep_their_order_in_any_letter_case() {
        let (new, old) = (Key::generate(), Key::generate());
        let text =
            format!("# new\n{}\n\n{} # old\n{}", new.reveal().to_uppercase(), old.reveal(), new.reveal());
        assert_eq!(parse_keys(&text), Ok(vec![new, old]));
        assert!(parse_keys("# none\n").is_err());
    }

    #[test]
    fn errors_name_the_line_and_not_the_secret() {
        let secret = Key::generate().reveal();
        let LineError(line, fault) = parse_keys(&format!("\n{secret}0")).unwrap_err();
        assert!(line == Some(2) && !fault.contains(&secret[..8]));
        let LineError(line, fault) = parse_token("first\nsecond").unwrap_err();
        assert!(line == Some(2) && !fault.contains("second"));
        assert_eq!(parse_token("# ours\n Ab#c \nAb#c\n"), Ok("Ab#c".into()));
        for bad in ["hunter2", ":hunter2", "ann:$2a$11$hunter2", "ann: #hunter2"] {
            let LineError(line, fault) = parse_users(&format!("bob:x\n{bad}")).unwrap_err();
            assert!(line == Some(2) && !fault.contains("hunter2"), "{bad}: {fault}");
        }
    }

    #[test]
    fn a_password_may_hold_colons_spaces_and_hashes() {
        let users = parse_users("# ops\n ann : a:b c#d # since May\nann:new\n").unwrap();
        assert_eq!(users, [("ann".into(), "a:b c#d".into()), ("ann".into(), "new".into())]);
    }
}
