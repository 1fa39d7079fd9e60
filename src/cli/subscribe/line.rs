//! The lines of `rumord sub --json`.

use base64::{Engine, engine::general_purpose::STANDARD};
use serde::Serialize;

use crate::{Gap, SenderId, cli::client::Received};

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "lowercase")]
enum Line<'a> {
    Gap(Gap),
    #[serde(rename = "gap")]
    UnknownGap {
        unknown: bool,
    },
    Message {
        subject: &'a str,
        sender: Option<SenderId>,
        seq: Option<u64>,
        time: Option<u64>,
        #[serde(skip_serializing_if = "Option::is_none")]
        reply: Option<&'a str>,
        #[serde(skip_serializing_if = "Vec::is_empty")]
        headers: Vec<(&'a str, &'a str)>,
        #[serde(flatten)]
        payload: Payload<'a>,
    },
}

#[derive(Serialize)]
enum Payload<'a> {
    #[serde(rename = "payload")]
    Text(&'a str),
    #[serde(rename = "payload_base64")]
    Binary(String),
}

/// What the node says of a message. Its headers come first, so a publisher's own cannot pose as them.
#[derive(Clone, Copy)]
pub struct Metadata {
    pub sender: SenderId,
    pub seq: u64,
    time: u64,
    pub turn: u64,
}

impl Metadata {
    /// Takes the node's headers off a header block. Only the history has turns.
    pub fn split(headers: &[u8], has_turn: bool) -> Option<(Self, &[u8])> {
        let mut rest = &headers[memchr::memchr(b'\n', headers)? + 1..];
        let mut value = |name: &str| {
            let line = rest.split_off(..memchr::memchr(b'\n', rest)? + 1)?;
            str::from_utf8(line.strip_prefix(name.as_bytes())?.trim_ascii()).ok()
        };
        let sender = value("Rumord-Sender:")?.parse().ok()?;
        let (seq, time) = (value("Rumord-Seq:")?.parse().ok()?, value("Rumord-Time:")?.parse().ok()?);
        let turn = if has_turn { value("Rumord-Turn:")?.parse().ok()? } else { 0 };
        Some((Self { sender, seq, time, turn }, rest))
    }
}

/// `metadata` comes with the publisher's own header lines.
pub fn write_message(out: &mut Vec<u8>, message: &Received<'_>, metadata: Option<(Metadata, &[u8])>) {
    let (metadata, headers) = metadata.unzip();
    let headers = String::from_utf8_lossy(headers.unwrap_or_default());
    let headers =
        headers.lines().filter_map(|line| line.split_once(':')).map(|(name, value)| (name, value.trim()));
    let line = Line::Message {
        subject: message.subject,
        sender: metadata.map(|metadata| metadata.sender),
        seq: metadata.map(|metadata| metadata.seq),
        time: metadata.map(|metadata| metadata.time),
        reply: message.reply,
        headers: headers.collect(),
        payload: str::from_utf8(message.payload)
            .map_or_else(|_| Payload::Binary(STANDARD.encode(message.payload)), Payload::Text),
    };
    write(out, &line);
}

/// `None` is a gap of unknown size.
pub fn write_gap(out: &mut Vec<u8>, gap: Option<Gap>) {
    write(out, &gap.map_or(Line::UnknownGap { unknown: true }, Line::Gap));
}

fn write(out: &mut Vec<u8>, line: &Line<'_>) {
    serde_json::to_writer(&mut *out, line).expect("a line has only text keys");
    out.push(b'\n');
}
