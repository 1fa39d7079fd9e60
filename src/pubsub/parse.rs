//! Reads what a NATS client sends.

use serde::Deserialize;

use super::{Envelope, MAX_PAYLOAD_BYTES};

/// The longest arguments of one protocol line, as on a stock NATS server.
pub const MAX_LINE_BYTES: usize = 4096;
/// Room for the longest verb, a space and the line's end.
const LINE_OVERHEAD: usize = "CONNECT \r\n".len();

/// One operation of a client.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Op<'a> {
    /// `CONNECT`.
    Connect(Connect),
    /// `PUB` or `HPUB`. The subjects are not checked yet.
    Publish(Envelope<'a>),
    /// `SUB`. The filter is not checked yet.
    Subscribe {
        /// What to match.
        filter: &'a [u8],
        /// The queue group, if one was named.
        queue: Option<&'a [u8]>,
        /// The client's name for the subscription.
        sid: &'a [u8],
    },
    /// `UNSUB`.
    Unsubscribe {
        /// The client's name for the subscription.
        sid: &'a [u8],
        /// End it once it has had this many messages in all.
        after: u64,
    },
    /// `PING`.
    Ping,
    /// `PONG`, or a line that a stock server passes over.
    Pong,
}

/// The options of `CONNECT` that mean something here.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default)]
pub struct Connect {
    /// Whether to acknowledge each operation.
    pub verbose: bool,
    /// Whether the client gets its own messages.
    pub echo: bool,
    /// Whether the client understands `HMSG`.
    pub headers: bool,
    /// The protocol level.
    pub protocol: u8,
    /// Whether the client wants a fatal error for a bad subject.
    pub pedantic: bool,
    /// Whether the client wants status 503 for a request that no subscription matches.
    pub no_responders: bool,
    /// The token.
    pub auth_token: Option<String>,
    /// A name from the users file.
    pub user: Option<String>,
    /// That user's password.
    pub pass: Option<String>,
    /// The client library's language.
    pub lang: Box<str>,
}

impl Default for Connect {
    fn default() -> Self {
        Self {
            verbose: true,
            echo: true,
            headers: false,
            protocol: 0,
            pedantic: true,
            no_responders: false,
            auth_token: None,
            user: None,
            pass: None,
            lang: Box::default(),
        }
    }
}

/// What the start of the input holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Parsed<'a> {
    /// An operation, and the bytes that it takes up.
    Op(Op<'a>, usize),
    /// The start of an operation that takes at least this many bytes.
    Needs(usize),
}

/// A fault that ends the connection. It displays as the text for `-ERR`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    /// No such verb, or a payload that is not as long as announced.
    #[error("Unknown Protocol Operation")]
    UnknownOperation,
    /// The wrong arguments for the verb. A stock server closes without a word, and its clients reconnect. They take any
    /// error as final that does not start like this one.
    #[error("Permissions Violation for this operation: Parser Error")]
    Arguments,
    /// A line longer than [`MAX_LINE_BYTES`].
    #[error("maximum control line exceeded")]
    LineTooLong,
    /// A payload larger than [`MAX_PAYLOAD_BYTES`].
    #[error("Maximum Payload Violation")]
    PayloadTooLarge,
    /// A protocol level above 1.
    #[error("invalid client protocol")]
    Level,
}

/// Reads the first operation. The result does not depend on how the input was split on its way.
#[inline]
pub fn parse(input: &[u8]) -> Result<Parsed<'_>, ProtocolError> {
    let window = &input[..input.len().min(MAX_LINE_BYTES + LINE_OVERHEAD)];
    let Some(end) = memchr::memchr(b'\n', window) else {
        return match window.len() == MAX_LINE_BYTES + LINE_OVERHEAD {
            true => Err(ProtocolError::LineTooLong),
            false => Ok(Parsed::Needs(input.len() + 1)),
        };
    };
    let line = &input[..end];
    let (verb, arguments) =
        line.split_at(line.iter().position(|&byte| byte <= b' ' || byte == b'{').unwrap_or(end));
    let arguments = arguments.trim_ascii();
    if arguments.len() > MAX_LINE_BYTES {
        return Err(ProtocolError::LineTooLong);
    }
    let is = |name: &[u8]| verb.eq_ignore_ascii_case(name);
    let op = if is(b"PUB") || is(b"HPUB") {
        return publish(arguments, is(b"HPUB"), input, end + 1);
    } else if is(b"SUB") {
        match words(arguments)? {
            ([filter, sid, ..], 2) => Op::Subscribe { filter, queue: None, sid },
            ([filter, queue, sid, _], 3) => Op::Subscribe { filter, queue: Some(queue), sid },
            _ => return Err(ProtocolError::Arguments),
        }
    } else if is(b"UNSUB") {
        match words(arguments)? {
            ([sid, ..], 1) => Op::Unsubscribe { sid, after: 0 },
            ([sid, after, ..], 2) => Op::Unsubscribe { sid, after: number(after)? },
            _ => return Err(ProtocolError::Arguments),
        }
    } else if is(b"PING") {
        Op::Ping
    } else if is(b"PONG") || is(b"+OK") || is(b"INFO") {
        Op::Pong
    } else if is(b"CONNECT") {
        connect(arguments)?
    } else {
        return Err(ProtocolError::UnknownOperation);
    };
    Ok(Parsed::Op(op, end + 1))
}

fn connect(arguments: &[u8]) -> Result<Op<'static>, ProtocolError> {
    // Clients send null for what they leave open, and a stock server takes that as unset.
    let mut fields: serde_json::Map<_, _> =
        serde_json::from_slice(arguments).map_err(|_| ProtocolError::Arguments)?;
    fields.retain(|_, value| !value.is_null());
    let options = Connect::deserialize(fields).map_err(|_| ProtocolError::Arguments)?;
    if options.protocol > 1 { Err(ProtocolError::Level) } else { Ok(Op::Connect(options)) }
}

#[inline]
fn publish<'a>(
    arguments: &'a [u8],
    headers: bool,
    input: &'a [u8],
    start: usize,
) -> Result<Parsed<'a>, ProtocolError> {
    let (subject, reply, header_bytes, total) = match (words(arguments)?, headers) {
        (([subject, total, ..], 2), false) => (subject, &[][..], 0, total),
        (([subject, reply, total, _], 3), false) => (subject, reply, 0, total),
        (([subject, header, total, _], 3), true) => (subject, &[][..], number(header)?, total),
        (([subject, reply, header, total], 4), true) => (subject, reply, number(header)?, total),
        _ => return Err(ProtocolError::Arguments),
    };
    let total = number(total)?;
    if total > MAX_PAYLOAD_BYTES as u64 {
        return Err(ProtocolError::PayloadTooLarge);
    }
    if header_bytes > total {
        return Err(ProtocolError::Arguments);
    }
    let end = start + total as usize;
    match input.get(end..).unwrap_or_default() {
        [b'\r', b'\n', ..] => {
            let (header_bytes, body) = (header_bytes as usize, &input[start..end]);
            Ok(Parsed::Op(Op::Publish(Envelope { subject, reply, header_bytes, body }), end + 2))
        }
        [] | [b'\r'] => Ok(Parsed::Needs(end + 2)),
        _ => Err(ProtocolError::UnknownOperation),
    }
}

/// Up to four arguments, and how many there are.
#[inline]
fn words(arguments: &[u8]) -> Result<([&[u8]; 4], usize), ProtocolError> {
    let (mut words, mut count) = ([&[][..]; 4], 0);
    for word in arguments.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()) {
        *words.get_mut(count).ok_or(ProtocolError::Arguments)? = word;
        count += 1;
    }
    Ok((words, count))
}

#[inline]
fn number(digits: &[u8]) -> Result<u64, ProtocolError> {
    digits.iter().try_fold(0u64, |number, digit| match digit {
        b'0'..=b'9' => Ok(number.saturating_mul(10).saturating_add(u64::from(digit - b'0'))),
        _ => Err(ProtocolError::Arguments),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn operations_are_read_whole_and_never_early() {
        let with_headers = Envelope { subject: b"a", reply: b"r", header_bytes: 1, body: b"h\r\n" };
        let cases: [(&[u8], Op); 8] = [
            (b"PUB a 2\r\nhi\r\n", Op::Publish(Envelope::plain(b"a", b"hi"))),
            (b"pUb \t a  0 \n\r\n", Op::Publish(Envelope::plain(b"a", b""))),
            (b"HPUB a r 1 3\r\nh\r\n\r\n", Op::Publish(with_headers)),
            (b"sub a.> 7\r\n", Op::Subscribe { filter: b"a.>", queue: None, sid: b"7" }),
            (b"SUB a q 7\r\n", Op::Subscribe { filter: b"a", queue: Some(b"q"), sid: b"7" }),
            (b"UNSUB 7 12\r\n", Op::Unsubscribe { sid: b"7", after: 12 }),
            (b"ping\n", Op::Ping),
            (
                b"CONNECT{\"echo\":false,\"headers\":null,\"x\":1}\r\n",
                Op::Connect(Connect { echo: false, ..Connect::default() }),
            ),
        ];
        for (input, op) in cases {
            assert_eq!(parse(&[input, b"PING\r\n"].concat()), Ok(Parsed::Op(op, input.len())));
            for cut in 0..input.len() {
                assert!(matches!(parse(&input[..cut]), Ok(Parsed::Needs(n)) if n > cut && n <= input.len()));
            }
        }
    }

    #[test]
    fn faults_are_found_without_waiting_for_a_payload() {
        let cases: [(&[u8], ProtocolError); 10] = [
            (b"GET / HTTP/1.1\r\n", ProtocolError::UnknownOperation),
            (b"PUB a 1\r\nxy", ProtocolError::UnknownOperation),
            (b"PUB a -1\r\n", ProtocolError::Arguments),
            (b"PUB a b c d 1\r\n", ProtocolError::Arguments),
            (b"HPUB a 2 1\r\n", ProtocolError::Arguments),
            (b"CONNECT [\r\n", ProtocolError::Arguments),
            (b"CONNECT {\"protocol\":2}\r\n", ProtocolError::Level),
            (b"PUB a 1048577\r\n", ProtocolError::PayloadTooLarge),
            (b"PUB a 99999999999999999999999\r\n", ProtocolError::PayloadTooLarge),
            (&[b'a'; 2 * MAX_LINE_BYTES], ProtocolError::LineTooLong),
        ];
        for (input, error) in cases {
            assert_eq!(parse(input), Err(error), "{}", input.escape_ascii());
        }
    }
}
