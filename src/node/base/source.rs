//! Names what the poller reports on.

use mio::Token;

/// Something that can wake the loop. Connections carry their slot in their table.
#[derive(Clone, Copy)]
pub enum Source {
    Inbox,
    Gossip,
    ClientListener,
    HttpListener,
    Client(usize),
    Http(usize),
}

const FIRST_CONNECTION: usize = 4;

impl From<Source> for Token {
    fn from(source: Source) -> Self {
        Self(match source {
            Source::Inbox => 0,
            Source::Gossip => 1,
            Source::ClientListener => 2,
            Source::HttpListener => 3,
            Source::Client(key) => FIRST_CONNECTION + 2 * key,
            Source::Http(key) => FIRST_CONNECTION + 2 * key + 1,
        })
    }
}

impl From<Token> for Source {
    fn from(Token(token): Token) -> Self {
        match token {
            0 => Self::Inbox,
            1 => Self::Gossip,
            2 => Self::ClientListener,
            3 => Self::HttpListener,
            _ if token % 2 == 0 => Self::Client((token - FIRST_CONNECTION) / 2),
            _ => Self::Http((token - FIRST_CONNECTION) / 2),
        }
    }
}
