//! One memory budget for the large replies that clients have not read yet.
//!
//! When it is used up, the slowest clients are disconnected, so they cannot harm the others. If no
//! client has been slow, the new reply is refused.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::body::{Body, HttpBody};
use axum::response::Response;
use bytes::Bytes;
use http_body_util::BodyExt;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::refusal::too_many_replies;

/// Replies up to this size do not count against the budget. Only the number of connections limits them.
const SMALL_BYTES: u64 = 128 << 10;
/// How long a client may spend reading a reply before it can be disconnected to free memory for another.
const GRACE: Duration = Duration::from_secs(2);

pub(super) struct ReplyBudget {
    max_bytes: u64,
    held: Mutex<Held>,
}

#[derive(Default)]
struct Held {
    bytes: u64,
    /// Keyed by sequence number, so the oldest is first.
    replies: BTreeMap<u64, Unsent>,
    count: u64,
}

struct Unsent {
    bytes: u64,
    since: Instant,
    /// Notifying this closes the reply's connection.
    disconnect: Arc<Notify>,
}

/// A reply's part of the budget, which is released on drop.
struct Reservation(Arc<ReplyBudget>, u64);

/// Bytes that hold a reservation. The connection drops them once they are written, which is after it
/// drops their body.
struct Counted {
    bytes: Bytes,
    _reservation: Arc<Reservation>,
}

impl ReplyBudget {
    pub fn new(max_bytes: usize) -> Arc<Self> {
        Arc::new(Self { max_bytes: max_bytes as u64, held: Mutex::default() })
    }

    /// Counts the reply against the budget until it has been sent. Returns a 503 instead if it does not fit.
    pub fn admit(self: &Arc<Self>, reply: Response, disconnect: &Arc<Notify>) -> Response {
        let bytes = reply.body().size_hint().lower();
        if bytes <= SMALL_BYTES {
            return reply;
        }
        let Some(reservation) = self.reserve(bytes, disconnect).map(Arc::new) else {
            let request_id = reply.headers().get("x-request-id").and_then(|id| id.to_str().ok());
            tracing::warn!(request_id, bytes, "a reply does not fit in buffer_bytes; answering 503");
            return too_many_replies();
        };
        let count = move |bytes| Bytes::from_owner(Counted { bytes, _reservation: reservation.clone() });
        reply.map(|body| Body::new(body.map_frame(move |frame| frame.map_data(&count))))
    }

    fn reserve(self: &Arc<Self>, bytes: u64, disconnect: &Arc<Notify>) -> Option<Reservation> {
        let held = &mut *self.held.lock();
        while held.bytes > 0 && held.bytes + bytes > self.max_bytes {
            let slowest =
                held.replies.first_entry().filter(|oldest| oldest.get().since.elapsed() >= GRACE)?;
            let slowest = slowest.remove();
            held.bytes -= slowest.bytes;
            slowest.disconnect.notify_one();
        }
        (held.bytes, held.count) = (held.bytes + bytes, held.count + 1);
        held.replies
            .insert(held.count, Unsent { bytes, since: Instant::now(), disconnect: disconnect.clone() });
        Some(Reservation(self.clone(), held.count))
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let held = &mut *self.0.held.lock();
        held.bytes -= held.replies.remove(&self.1).map_or(0, |reply| reply.bytes);
    }
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
