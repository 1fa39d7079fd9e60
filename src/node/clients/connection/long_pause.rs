//! Keeps a paused client's writes from timing out. The node reads its messages into the overflow. If that is full, it
//! disconnects the client before a write can fail halfway.

use std::mem;

use super::Connection;
use crate::{
    node::clients::{
        overflow::MAX_OVERFLOW_BYTES,
        patience::{self, Urgency},
        session::{InputWait, NodeParts},
        shared::PortState,
    },
    protocol::Time,
};

impl Connection {
    pub(super) fn is_held(&self) -> bool {
        !self.is_read_on && (self.wait.is_for_node() || !self.session.overflow.is_empty())
    }

    /// Whether the client has a write time-out that a pause could run into.
    fn can_time_out(&self) -> bool {
        !(self.whole_bytes.is_some()
            || self.is_ignored
            || self.hung_up
            || patience::is_endless(&self.session.options))
    }

    /// Returns whether it must be read though it is paused. If it is too late for that, it is dropped.
    pub fn review_patience(&mut self, was_frozen: bool, shared: &mut PortState, now: Time) -> bool {
        if !self.can_time_out() {
            return false;
        }
        // A client whose input is read as it arrives cannot be blocked in a write.
        let was_held = mem::take(&mut self.was_held) || self.is_held() || was_frozen;
        let in_socket = if was_held { self.transport.in_socket() } else { 0 };
        let urgency = self.patience.review(now, self.input.total, in_socket);
        if urgency == Urgency::TooLate {
            self.drop_publisher(shared, now);
        }
        self.is_read_on &= urgency == Urgency::ReadOn;
        urgency == Urgency::ReadOn
    }

    /// Takes one turn of reading into the overflow. Returns what the next waits for, if one is needed.
    pub fn read_on(&mut self, shared: &mut PortState, parts: &mut NodeParts<'_>) -> Option<InputWait> {
        self.is_read_on = false;
        // A connection that is not paused is read as usual, or waits for something that the overflow cannot help
        // with.
        let is_paused = matches!(self.wait, InputWait::Core | InputWait::Subscriber { .. })
            || !self.session.overflow.is_empty();
        if is_paused && self.can_time_out() && shared.overflow.has_room() && !shared.is_stopping {
            self.session.is_overflowing = true;
            let wait = self.serve_input(shared, parts);
            self.session.is_overflowing = false;
            let urgency =
                self.patience.note_progress(parts.now.time, self.input.total, self.transport.in_socket());
            if urgency == Urgency::ReadOn && !wait.is_for_node() {
                self.is_read_on = true;
                return Some(wait);
            }
        }
        self.was_held |= self.is_held();
        None
    }

    /// Makes the client reconnect. What has arrived by now is still served when the pause ends.
    fn drop_publisher(&mut self, shared: &mut PortState, now: Time) {
        // Under TLS, a partial write fails the record's check, so all input that decrypts can be trusted.
        let arrived = self.input.total + self.transport.in_socket() as u64;
        self.whole_bytes = Some(if self.transport.is_tls() { u64::MAX } else { arrived });
        shared.dropped_publishers += 1;
        let text = format!(
            "its writes are about to time out, and what it has not got through is lost; paused publishers hold {} of \
             {} MiB; see `rumord status` for what slows them",
            shared.overflow.bytes >> 20,
            MAX_OVERFLOW_BYTES >> 20
        );
        self.complain(&text, shared, now);
        self.session.backlog.send_error("Stale Connection");
        self.dismiss(shared, Time::NEVER);
    }
}
