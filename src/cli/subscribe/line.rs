//! The lines of `rumord sub --json`.

use std::io;

use base64::{Engine, engine::general_purpose::STANDARD};
use serde::Serialize;

use super::events::MessageView;
use crate::{Gap, SenderId, cli::terminal};

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "lowercase")]
enum JsonLine<'a> {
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
        payload: JsonPayload<'a>,
    },
}

#[derive(Serialize)]
enum JsonPayload<'a> {
    #[serde(rename = "payload")]
    Text(&'a str),
    #[serde(rename = "payload_base64")]
    Binary(String),
}

pub fn write_message(out: &mut Vec<u8>, message: &MessageView<'_>) -> io::Result<()> {
    let (metadata, headers) = (message.metadata, String::from_utf8_lossy(message.headers));
    let headers =
        headers.lines().filter_map(|line| line.split_once(':')).map(|(name, value)| (name, value.trim()));
    let line = JsonLine::Message {
        subject: message.subject,
        sender: metadata.map(|metadata| metadata.sender),
        seq: metadata.map(|metadata| metadata.seq),
        time: metadata.map(|metadata| metadata.time),
        reply: message.reply,
        headers: headers.collect(),
        payload: str::from_utf8(message.payload)
            .map_or_else(|_| JsonPayload::Binary(STANDARD.encode(message.payload)), JsonPayload::Text),
    };
    terminal::push_json(out, &line)
}

/// `None` is a gap of unknown size.
pub fn write_gap(out: &mut Vec<u8>, gap: Option<Gap>) -> io::Result<()> {
    terminal::push_json(out, &gap.map_or(JsonLine::UnknownGap { unknown: true }, JsonLine::Gap))
}
