//! The JSON of the requests that clients publish under `$RUMORD.`, and of their answers.

use std::{collections::BTreeMap, num::NonZeroUsize, time::Duration};

use serde::Deserialize;
use serde_json::{Map, Value, json};

use crate::{
    node::{
        base::Error,
        requests::{Answer, MAX_TIMEOUT, Publishing, Question},
    },
    protocol::Start,
};

/// The body of a client's request.
#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Parameters {
    timeout_ms: u64,
    messages: usize,
    interval_ms: u64,
    durable: String,
    min_copies: Option<NonZeroUsize>,
    names: Vec<String>,
}

impl Default for Parameters {
    fn default() -> Self {
        Self {
            timeout_ms: 10_000,
            messages: 100,
            interval_ms: 10,
            durable: String::new(),
            min_copies: None,
            names: Vec::new(),
        }
    }
}

impl Question {
    /// Reads what a client published to `$RUMORD.<name>`. `None` if there is no such service.
    pub fn parse(
        name: &[u8],
        body: &[u8],
        publishing: Publishing,
    ) -> Option<Result<(Self, Duration), Error>> {
        let question: &dyn Fn(&Parameters) -> Self = match name {
            b"status" => &|_| Self::Status,
            b"confirm" => &|given| Self::Confirm(given.min_copies.into(), Some(publishing)),
            b"forget" => &|given| Self::Forget(given.names.clone()),
            b"snapshot" => &|_| Self::Snapshot,
            b"delete" => &|given| Self::DeleteDurable(given.durable.clone()),
            b"reach" => &|given| Self::Reach {
                probes: given.messages,
                interval: Duration::from_millis(given.interval_ms).min(MAX_TIMEOUT),
            },
            _ => return None,
        };
        let parameters = serde_json::from_slice(if body.trim_ascii().is_empty() { b"{}" } else { body });
        Some(match parameters {
            Ok(given) => Ok((question(&given), Duration::from_millis(given.timeout_ms))),
            Err(error) => Err(Error::Invalid(format!("the request must be empty or a JSON object: {error}"))),
        })
    }
}

/// Reads what a client has published to say where its next subscription to the history starts, and whether that has a
/// window.
pub fn parse_start(body: &[u8]) -> Result<(Start, bool), String> {
    const USAGE: &str = r#"$RUMORD.start takes "now", "all", or an object with one of "cursor": TEXT, "since_ms": NUMBER, "now": true and "all": true, and perhaps "window": false"#;
    let mut fields = match serde_json::from_slice(body) {
        Ok(Value::String(word)) => Map::from_iter([(word, Value::Null)]),
        Ok(Value::Object(fields)) => fields,
        _ => return Err(USAGE.into()),
    };
    let has_window = fields.remove("window").map_or(Some(true), |window| window.as_bool()).ok_or(USAGE)?;
    let start = match Vec::from_iter(fields.iter().map(|(name, value)| (name.as_str(), value)))[..] {
        [("now", Value::Null | Value::Bool(true))] => Start::Now,
        [("all", Value::Null | Value::Bool(true))] => Start::All,
        [("since_ms", millis)] => Start::Since(Duration::from_millis(millis.as_u64().ok_or(USAGE)?)),
        [("cursor", Value::String(text))] => {
            Start::After(text.parse().map_err(|fault| format!("the cursor is unusable: {fault}"))?)
        }
        _ => return Err(USAGE.into()),
    };
    Ok((start, has_window))
}

/// An answer as a client gets it.
pub fn to_json(answer: Result<Answer, Error>) -> Vec<u8> {
    let encoded = match answer {
        Ok(Answer::Status(status)) => serde_json::to_vec(&status),
        Ok(Answer::Metrics(text)) => serde_json::to_vec(&text),
        Ok(Answer::Confirmed(holders)) => {
            serde_json::to_vec(&json!({ "confirmed": true, "holders": holders }))
        }
        Ok(Answer::Done) => serde_json::to_vec(&json!({ "done": true })),
        Ok(Answer::Snapshot(nodes)) => serde_json::to_vec(&BTreeMap::from([("nodes", nodes)])),
        Ok(Answer::Reach(report)) => serde_json::to_vec(&report),
        Err(Error::Unconfirmed(names)) => serde_json::to_vec(
            &json!({ "missing": names, "error": Error::Unconfirmed(names.clone()).to_string() }),
        ),
        Err(ref error @ Error::TooFewHolders { holders, ref missing, .. }) => {
            serde_json::to_vec(&json!({ "holders": holders, "missing": missing, "error": error.to_string() }))
        }
        Err(error) => serde_json::to_vec(&json!({ "error": error.to_string() })),
    };
    encoded.expect("answers have only text keys")
}
