//! What subjects and filters may look like, and which match which.

/// The longest subject or filter.
pub const MAX_SUBJECT_BYTES: usize = 4096;
/// Starts the subjects that the node itself serves. No leading wildcard matches them.
pub const SYSTEM_PREFIX: &str = "$RUMORD.";
/// Put before a filter, asks for its messages with their sender, number and time.
pub const WITH_METADATA: &str = "$RUMORD.msg.";
/// Put before a filter, asks for its messages from the history, from where [`START`] has said.
pub const HISTORY: &str = "$RUMORD.history.";
pub const START: &str = "$RUMORD.start";
/// Tells such a subscription its place.
pub const CURSOR: &str = "$RUMORD.cursor";
/// Starts the reply subjects of those notices.
pub const READ: &str = "$RUMORD.read.";
/// Put before a name and a filter, asks for a durable subscription.
pub const DURABLE: &str = "$RUMORD.durable.";
/// Starts the reply subjects of its messages.
pub const ACK: &str = "$RUMORD.ack.";
/// Carries gap events.
pub const GAPS: &str = "$RUMORD.gap";
/// Carries changes of membership.
pub const MEMBERS: &str = "$RUMORD.member";

/// Why a text is no subject or filter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SubjectError {
    /// It is longer than [`MAX_SUBJECT_BYTES`].
    #[error("it is longer than {MAX_SUBJECT_BYTES} bytes")]
    TooLong,
    /// It is not UTF-8, or holds a character that would break a protocol line.
    #[error("it must be UTF-8 without spaces or control characters")]
    Character,
    /// It is empty, or has nothing on one side of a dot.
    #[error("it needs a word on each side of every dot, as in orders.new")]
    EmptyToken,
    /// A subject to publish to holds a wildcard.
    #[error("the wildcards * and > are only for subscribing")]
    Wildcard,
    /// A filter goes on after `>`.
    #[error("the wildcard > must come last")]
    MisplacedTail,
}

pub(super) fn tokens(subject: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    subject.split(|&byte| byte == b'.')
}

/// Whether the node itself serves this subject.
pub fn is_system(subject: &[u8]) -> bool {
    subject.starts_with(SYSTEM_PREFIX.as_bytes())
}

/// Checks that a text is safe as one argument of a protocol line.
pub fn check_word(text: &[u8]) -> Result<(), SubjectError> {
    if text.len() > MAX_SUBJECT_BYTES {
        return Err(SubjectError::TooLong);
    }
    let plain = text.iter().all(|&byte| byte > b' ' && byte != 0x7f);
    if plain && (text.is_ascii() || str::from_utf8(text).is_ok()) {
        Ok(())
    } else {
        Err(SubjectError::Character)
    }
}

/// Checks a subject to publish to.
pub fn check_subject(subject: &[u8]) -> Result<(), SubjectError> {
    check_word(subject)?;
    tokens(subject).try_for_each(|token| match token {
        b"" => Err(SubjectError::EmptyToken),
        b"*" | b">" => Err(SubjectError::Wildcard),
        _ => Ok(()),
    })
}

/// Checks a filter to subscribe to.
pub fn check_filter(filter: &[u8]) -> Result<(), SubjectError> {
    check_word(filter)?;
    if tokens(filter).any(<[u8]>::is_empty) {
        return Err(SubjectError::EmptyToken);
    }
    match tokens(filter).skip_while(|&token| token != b">").nth(1) {
        Some(_) => Err(SubjectError::MisplacedTail),
        None => Ok(()),
    }
}

/// Whether a valid filter matches a valid subject. The subject tree does the same for many filters at once.
pub fn matches(filter: &[u8], subject: &[u8]) -> bool {
    if is_system(subject) && !is_system(filter) {
        return false;
    }
    let mut words = tokens(subject);
    for wanted in tokens(filter) {
        match (wanted, words.next()) {
            (b">", Some(_)) => return true,
            (wanted, Some(word)) if wanted == b"*" || wanted == word => {}
            _ => return false,
        }
    }
    words.next().is_none()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wildcards_match_whole_tokens() {
        let cases = [
            ("a.b", "a.b", true),
            ("a.b", "a.B", false),
            ("a.*", "a.b", true),
            ("a.*", "a.b.c", false),
            ("a.*", "a", false),
            ("a.>", "a.b.c", true),
            ("a.>", "a", false),
            ("a*", "ab", false),
            (">", "$RUMORD.gap", false),
            ("*.gap", "$RUMORD.gap", false),
            ("$RUMORD.>", "$RUMORD.gap", true),
            (">", "$OTHER.gap", true),
        ];
        for (filter, subject, expected) in cases {
            assert_eq!(matches(filter.as_bytes(), subject.as_bytes()), expected, "{filter} on {subject}");
        }
    }

    #[test]
    fn each_fault_has_its_own_error() {
        assert_eq!(check_subject("grüße.a*".as_bytes()), Ok(()));
        assert_eq!(check_subject(&[b'a'; MAX_SUBJECT_BYTES]), Ok(()));
        assert_eq!(check_subject(&[b'a'; MAX_SUBJECT_BYTES + 1]), Err(SubjectError::TooLong));
        assert_eq!(check_subject(b""), Err(SubjectError::EmptyToken));
        assert_eq!(check_subject(b"a\r\nPING"), Err(SubjectError::Character));
        assert_eq!(check_subject(b"\xff"), Err(SubjectError::Character));
        assert_eq!(check_subject(b"a.*"), Err(SubjectError::Wildcard));
        assert_eq!(check_filter(b"*.a.>"), Ok(()));
        assert_eq!(check_filter(b"a..b"), Err(SubjectError::EmptyToken));
        assert_eq!(check_filter(b">.a"), Err(SubjectError::MisplacedTail));
    }
}
