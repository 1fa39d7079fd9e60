//! A message that has more than a subject and a payload.

use std::borrow::Cow;

use bytes::Bytes;

use crate::node::base::Error;

/// A message to [`send`](crate::Node::send), or to ask as a [`request`](crate::Node::request).
///
/// ```
/// let order = rumord::Outgoing::new("orders.new", "3 apples").header("Trace-Id", "4bf92f35");
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Outgoing {
    pub(super) subject: String,
    pub(super) reply: Option<String>,
    headers: Vec<(String, String)>,
    payload: Bytes,
}

impl Outgoing {
    /// The payload may be `Bytes`, a `Vec<u8>`, a `String`, or a static text or slice.
    pub fn new(subject: impl Into<String>, payload: impl Into<Bytes>) -> Self {
        Self { subject: subject.into(), reply: None, headers: Vec::new(), payload: payload.into() }
    }

    /// Adds a header, as NATS clients know them. A name may come more than once. It must be printable ASCII without a space or
    /// a colon, and the value must be one line, or sending fails with [`Error::Invalid`].
    pub fn header(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.headers.push((name.into(), value.into()));
        self
    }

    /// Says where answers are to be published. A [`request`](crate::Node::request) puts its own subject in the place of this.
    pub fn reply_to(mut self, subject: impl Into<String>) -> Self {
        self.reply = Some(subject.into());
        self
    }

    /// The headers and the payload in one, and how many bytes of that are headers.
    pub(super) fn body(&self) -> Result<(Cow<'_, [u8]>, usize), Error> {
        if self.headers.is_empty() {
            return Ok((Cow::Borrowed(&self.payload), 0));
        }
        let mut block = String::from("NATS/1.0\r\n");
        for (name, value) in &self.headers {
            if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_graphic() && byte != b':') {
                return Err(Error::Invalid(format!(
                    "{name:?} cannot name a header: it must be printable ASCII without a space or a colon"
                )));
            }
            if value.contains(['\r', '\n']) {
                return Err(Error::Invalid(format!("the value of the header {name} must be one line")));
            }
            block.extend([name, ": ", value, "\r\n"]);
        }
        block += "\r\n";
        Ok((Cow::Owned([block.as_bytes(), &self.payload].concat()), block.len()))
    }
}
