//! The read-only HTTP port. It never blocks, so a stalled client costs one slot and no time.

use std::{
    borrow::Cow,
    io::{self, ErrorKind, Read, Write},
    net::Shutdown,
    time::Duration,
};

use mio::{Interest, Registry, net::TcpStream};
use slab::Slab;

use super::names::AllowedHosts;
use crate::{
    net::{Listener, is_loopback},
    node::base::{Config, Source},
    protocol::Time,
};

/// One more pushes out the oldest, so idle connections cannot lock out a health check.
pub const MAX_HTTP_CONNECTIONS: usize = 64;
const MAX_REQUEST_BYTES: usize = 16 << 10;
const MAX_HEADERS: usize = 100;
const CONNECTION_LIFETIME: Duration = Duration::from_secs(10);
const ACCEPTS_PER_TURN: usize = 16;
/// One file, so that it works wherever the port is reached, with no way out to the internet.
const PAGE: &str = concat!(
    include_str!("page/page.html"),
    "<style>\n",
    include_str!("page/style.css"),
    "</style>\n<script>\n",
    include_str!("page/parts.js"),
    include_str!("page/health.js"),
    include_str!("page/charts.js"),
    include_str!("page/members.js"),
    include_str!("page/main.js"),
    "</script>\n"
);
const TEXT: &str = "text/plain; charset=utf-8";
const SAFETY_HEADERS: &str = "Cache-Control: no-store\r\nX-Content-Type-Options: nosniff\r\n\
    Content-Security-Policy: default-src 'none'; connect-src 'self'; img-src data:; \
    script-src 'unsafe-inline'; style-src 'unsafe-inline'\r\n";

/// What the pages show.
pub trait Site {
    /// The error says why the node is not ready.
    fn readiness(&self) -> Result<(), String>;
    fn status_json(&self) -> String;
    fn recent_json(&self) -> String;
    fn metrics_text(&self) -> String;
}

enum HttpPhase {
    Reading(Vec<u8>),
    Writing(Vec<u8>, usize),
    /// Closing with input unread would reset the connection, and could destroy the response.
    Draining,
}

struct HttpConnection {
    socket: TcpStream,
    phase: HttpPhase,
    deadline: Time,
}

pub struct Http {
    pub listener: Listener,
    names: AllowedHosts,
    connections: Slab<HttpConnection>,
    ready: Vec<usize>,
}

impl Http {
    pub fn new(listener: Listener, config: &Config) -> Self {
        Self { listener, names: AllowedHosts::of(config), connections: Slab::new(), ready: Vec::new() }
    }

    pub fn handle_ready(&mut self, key: usize) {
        self.ready.push(key);
    }

    pub fn deadline(&self) -> Time {
        self.connections
            .iter()
            .map(|(_, connection)| connection.deadline)
            .fold(self.listener.deadline(), Time::min)
    }

    pub fn serve(&mut self, registry: &Registry, now: Time, site: &impl Site) {
        for key in self.ready.drain(..) {
            let outcome =
                self.connections.get_mut(key).map(|connection| connection.advance(&self.names, site));
            if outcome
                .is_some_and(|outcome| !outcome.is_err_and(|error| error.kind() == ErrorKind::WouldBlock))
            {
                self.connections.remove(key);
            }
        }
        self.connections.retain(|_, connection| connection.deadline > now);
        for _ in 0..ACCEPTS_PER_TURN {
            let accepted = self.listener.accept(now);
            if accepted.is_err() {
                // Most likely there is no descriptor left, so free one for the next try.
                self.close_oldest();
            }
            let Ok(Some((mut socket, _))) = accepted else { break };
            if self.connections.len() >= MAX_HTTP_CONNECTIONS {
                self.close_oldest();
            }
            let token = Source::Http(self.connections.vacant_key()).into();
            if registry.register(&mut socket, token, Interest::READABLE | Interest::WRITABLE).is_ok() {
                let (phase, deadline) = (HttpPhase::Reading(Vec::new()), now + CONNECTION_LIFETIME);
                self.connections.insert(HttpConnection { socket, phase, deadline });
            }
        }
    }

    fn close_oldest(&mut self) {
        if let Some((key, _)) = self.connections.iter().min_by_key(|(_, connection)| connection.deadline) {
            self.connections.remove(key);
        }
    }
}

impl HttpConnection {
    /// Goes on until the socket would block. Any other result ends the connection.
    fn advance(&mut self, names: &AllowedHosts, site: &impl Site) -> io::Result<()> {
        let mut buffer = [0; MAX_REQUEST_BYTES];
        loop {
            match &mut self.phase {
                HttpPhase::Reading(request) => {
                    match self.socket.read(&mut buffer[request.len()..])? {
                        0 => return Ok(()),
                        read => request.extend_from_slice(&buffer[request.len()..][..read]),
                    }
                    let is_remote = !is_loopback(self.socket.local_addr()?);
                    if let Some(response) = respond(request, names, is_remote, site) {
                        self.phase = HttpPhase::Writing(response, 0);
                    }
                }
                HttpPhase::Writing(response, written) if *written < response.len() => {
                    *written += self.socket.write(&response[*written..])?;
                }
                HttpPhase::Writing(..) => {
                    self.socket.shutdown(Shutdown::Write)?;
                    self.phase = HttpPhase::Draining;
                }
                HttpPhase::Draining => {
                    let most = 64 * MAX_REQUEST_BYTES as u64;
                    return io::copy(&mut (&self.socket).take(most), &mut io::sink()).map(drop);
                }
            }
        }
    }
}

/// The whole response, once the request's head is complete or beyond hope.
fn respond(input: &[u8], names: &AllowedHosts, is_remote: bool, site: &impl Site) -> Option<Vec<u8>> {
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    let (status, kind, body) = match request.parse(input) {
        Ok(httparse::Status::Partial) if input.len() < MAX_REQUEST_BYTES => return None,
        Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
            let limits = format!("a request may have {MAX_REQUEST_BYTES} bytes and {MAX_HEADERS} headers\n");
            ("431 Request Header Fields Too Large", TEXT, limits)
        }
        Err(error) => ("400 Bad Request", TEXT, format!("not an HTTP/1 request: {error}\n")),
        Ok(_) if !matches!(request.method, Some("GET" | "HEAD")) => {
            ("405 Method Not Allowed", TEXT, "this port is read-only\n".into())
        }
        Ok(_) => {
            let path = request.path.and_then(|path| path.split('?').next()).unwrap_or_default();
            match header(&request, "Host").filter(|host| !names.admit(host)) {
                // Other machines may know this one by any alias.
                Some(host) if !(is_remote && is_probe(&request, path)) => (
                    "403 Forbidden",
                    TEXT,
                    format!(
                        "{host:?} is not a name of this node, so a web page could be behind this request (DNS rebinding); \
                     ask by address or as localhost, or give the node that name with --http, --advertise or --name\n"
                    ),
                ),
                _ => route(path, site),
            }
        }
    };
    let (length, shown) = (body.len(), if request.method == Some("HEAD") { "" } else { &body });
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {length}\r\nAllow: GET, HEAD\r\n\
         Connection: close\r\n{SAFETY_HEADERS}\r\n{shown}"
    );
    Some(response.into_bytes())
}

fn header<'a>(request: &httparse::Request<'_, 'a>, name: &str) -> Option<Cow<'a, str>> {
    let header = request.headers.iter().find(|header| header.name.eq_ignore_ascii_case(name))?;
    Some(String::from_utf8_lossy(header.value))
}

/// Whether it is a scrape or a health check, and not a browser's.
fn is_probe(request: &httparse::Request<'_, '_>, path: &str) -> bool {
    let is_browser = header(request, "Accept-Language").is_some()
        || header(request, "User-Agent").is_some_and(|agent| agent.starts_with("Mozilla/"));
    matches!(path, "/metrics" | "/healthz" | "/readyz") && !is_browser
}

fn route(path: &str, site: &impl Site) -> (&'static str, &'static str, String) {
    match path {
        "/" => ("200 OK", "text/html; charset=utf-8", PAGE.into()),
        "/metrics" => ("200 OK", "text/plain; version=0.0.4; charset=utf-8", site.metrics_text()),
        "/status" => ("200 OK", "application/json", site.status_json()),
        "/recent" => ("200 OK", "application/json", site.recent_json()),
        "/healthz" => ("200 OK", TEXT, "ok\n".into()),
        "/readyz" => match site.readiness() {
            Ok(()) => ("200 OK", TEXT, "ready\n".into()),
            Err(cause) => ("503 Service Unavailable", TEXT, cause + "\n"),
        },
        _ => ("404 Not Found", TEXT, "try /, /status, /recent, /metrics, /healthz or /readyz\n".into()),
    }
}
