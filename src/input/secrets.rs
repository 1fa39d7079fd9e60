//! Files of keys, tokens and passwords. No error repeats what a line holds.

use std::{ops::RangeInclusive, os::unix::fs::PermissionsExt, path::Path};

use rustix::fs::{StatVfsMountFlags, statvfs};

use super::text::{FileError, LineError, before_comment, entries, read_file, whole_entries};
use crate::wire::Key;

/// A datagram is tried with each key, so the list must stay short.
const MAX_KEYS: usize = 16;
/// Leaves room in a `CONNECT` line for the rest.
const MAX_TOKEN_BYTES: usize = 1024;
const MAX_USERS: usize = 10_000;
/// Each step doubles the work, and at the last a check takes about as long as a client has to log in.
const BCRYPT_COSTS: RangeInclusive<u32> = 4..=16;
const BCRYPT_PREFIXES: [&str; 3] = ["$2a$", "$2b$", "$2y$"];
/// Other hashes that `htpasswd`, `mkpasswd` and `openssl passwd` make. If one were taken for a plain password, the
/// hash itself would log in.
const OTHER_HASH_PREFIXES: [&str; 10] =
    ["$1$", "$2x$", "$5$", "$6$", "$7$", "$y$", "$apr1$", "$argon2", "{SHA}", "{SSHA}"];

/// As [`read_file`], with a warning if every user of the host can get at the file.
pub(super) fn read_secret_file<T>(
    what: &str,
    path: &Path,
    parse: impl FnOnce(&str) -> Result<T, LineError>,
) -> Result<T, FileError> {
    let secret = read_file(what, path, parse)?;
    let mode = path.metadata().map_or(0, |file| file.permissions().mode());
    // Container runtimes mount secrets read-only and world-readable, in a container that has no other users.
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

/// The cost of a bcrypt hash, if `text` is one that a node can check.
pub fn bcrypt_cost(text: &str) -> Option<u32> {
    let cost = text.parse::<bcrypt::HashParts>().ok()?.get_cost();
    (starts_with_any(text, &BCRYPT_PREFIXES) && BCRYPT_COSTS.contains(&cost)).then_some(cost)
}

fn starts_with_any(text: &str, prefixes: &[&str]) -> bool {
    prefixes.iter().any(|prefix| text.starts_with(prefix))
}

/// A whole secret, or its bcrypt hash.
fn parse_secret(text: &str) -> Result<String, String> {
    // A hash holds no space or quote, so it may keep those that it had in a NATS config, and a comment.
    let bare = before_comment(text).trim_matches(['"', '\'']);
    if bcrypt_cost(bare).is_some() {
        Ok(bare.into())
    } else if starts_with_any(bare, &BCRYPT_PREFIXES) {
        let (least, most) = BCRYPT_COSTS.into_inner();
        Err(format!(
            "this bcrypt hash is unusable; it must have 60 characters, and a cost from {least} to {most}"
        ))
    } else if starts_with_any(bare, &OTHER_HASH_PREFIXES) {
        Err("this looks like a hash, but not one of bcrypt; make one with `htpasswd -nB USER`".into())
    } else {
        Ok(text.into())
    }
}

/// The one entry of a file, of which `what` is the kind.
fn only_entry(
    text: &str,
    what: &str,
    parse: fn(&str) -> Result<String, String>,
) -> Result<String, LineError> {
    let mut found = whole_entries(text, 1, |line| match line.len() > MAX_TOKEN_BYTES {
        true => Err(format!("a {what} has at most {MAX_TOKEN_BYTES} bytes")),
        false => Ok(vec![parse(line)?]),
    })?;
    let advice = format!("it holds no {what} (a leading # starts a comment); make one with `rumord keygen`");
    found.pop().ok_or(LineError(None, advice))
}

/// A secret that a client is to send, which must not be a hash.
fn parse_offer(line: &str) -> Result<String, String> {
    match parse_secret(line).is_ok_and(|secret| bcrypt_cost(&secret).is_some()) {
        true => Err("this is a hash, which only a node can use; a client needs the secret itself".into()),
        false => Ok(line.into()),
    }
}

/// The token in a client's token file.
pub fn parse_token(text: &str) -> Result<String, LineError> {
    only_entry(text, "token", parse_offer)
}

/// The password in a client's password file.
pub fn parse_password(text: &str) -> Result<String, LineError> {
    only_entry(text, "password", parse_offer)
}

/// The token in a node's token file, or its hash.
pub fn read_token(path: &Path) -> Result<String, FileError> {
    read_secret_file("token file", path, |text| only_entry(text, "token", parse_secret))
        .inspect(|token| warn_of_comments(path, [token]))
}

/// The users of a users file, each with a password or its hash. A user may have several, so that one can replace another.
pub fn read_users(path: &Path) -> Result<Vec<(String, String)>, FileError> {
    read_secret_file("users file", path, parse_users)
        .inspect(|users| warn_of_comments(path, users.iter().map(|(_, password)| password)))
}

fn warn_of_comments<'a>(path: &Path, secrets: impl IntoIterator<Item = &'a String>) {
    if secrets.into_iter().any(|secret| secret.contains(" #") || secret.contains("\t#")) {
        tracing::warn!(
            "in {path:?}, a # and what follows it are part of a secret; a comment needs a line of its own"
        );
    }
}

fn parse_users(text: &str) -> Result<Vec<(String, String)>, LineError> {
    let users = whole_entries(text, MAX_USERS, |line| {
        let (user, rest) = line.split_once(':').unwrap_or_default();
        let (user, password) = (user.trim(), rest.trim());
        if user.is_empty() || password.is_empty() {
            Err("expected user:password, with neither empty".into())
        } else if password.starts_with('#') && password != rest {
            Err("this could be a comment or a password; write a password right after the colon".into())
        } else if line.len() > MAX_TOKEN_BYTES {
            Err(format!("a user and a password have at most {MAX_TOKEN_BYTES} bytes together"))
        } else {
            Ok(vec![(user.to_owned(), parse_secret(password)?)])
        }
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
        for bad in ["hunter2", ":hunter2", "ann:$2a$11$hunter2", "ann:$6$salt$hunter2", "ann: #hunter2"] {
            let LineError(line, fault) = parse_users(&format!("bob:x\n{bad}")).unwrap_err();
            assert!(line == Some(2) && !fault.contains("hunter2"), "{bad}: {fault}");
        }
    }

    #[test]
    fn a_secret_is_the_rest_of_its_line() {
        let users = parse_users(" # ops\n ann : a:b c#d #e \nann:#new\n").unwrap();
        assert_eq!(users, [("ann".into(), "a:b c#d #e".into()), ("ann".into(), "#new".into())]);
        assert_eq!(
            [parse_token("left #right\n"), parse_password("left #right")],
            [(); 2].map(|()| Ok("left #right".into()))
        );
    }

    #[test]
    fn a_hash_is_never_taken_for_a_secret() {
        let hash = bcrypt::hash("hunter2", 4).unwrap();
        for written in [hash.clone(), format!("\"{hash}\""), format!("'{hash}'\t# since May")] {
            assert_eq!(parse_secret(&written).as_ref(), Ok(&hash));
            assert!(parse_token(&written).is_err() && parse_password(&written).is_err());
        }
        for bad in
            [&hash[..59], &format!("{hash},"), &hash.replace("$04$", "$31$"), &hash.replace("$2b$", "$2x$")]
        {
            assert!(parse_secret(bad).is_err(), "{bad}");
        }
    }
}
