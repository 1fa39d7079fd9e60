//! Key files and token files. No error repeats what a line holds.

use super::text::{LineError, entries};
use crate::wire::Key;

/// A datagram is tried with each key, so the list must stay short.
const MAX_KEYS: usize = 16;
/// Leaves room in a `CONNECT` line for the rest.
const MAX_TOKEN_BYTES: usize = 1024;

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
    }
}
