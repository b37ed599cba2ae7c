//! A reply with its rate-limit headers, the same over HTTP and over a socket.

use axum::Extension;
use axum::http::StatusCode;
use belfry_broker::Caller;
use serde_json::Value;

use super::error::Result;
use crate::http::{Fault, retry_after};

const WINDOW_SECONDS: u32 = 60;
/// The rate reported for a key without a limit. It is the highest rate per second that a key can be given.
const UNLIMITED: f64 = 1e6;

/// Counts a request against its key's rate limit, and keeps the numbers to report. All groups share
/// that one limit.
pub(super) struct Meter {
    group: &'static str,
    limit: u64,
    remaining: u64,
}

impl Meter {
    pub fn new(group: &'static str) -> Self {
        let limit = per_window(UNLIMITED);
        Self { group, limit, remaining: limit }
    }

    /// Reads the key's limit, without counting a request.
    pub fn report(&mut self, caller: &Caller) {
        self.limit = per_window(caller.key().and_then(|key| key.rights.rate_limit).unwrap_or(UNLIMITED));
        self.remaining = self.limit;
    }

    pub fn count(&mut self, caller: &Caller) -> Result<()> {
        self.report(caller);
        self.remaining = caller.spend()?.map_or(self.limit, u64::from);
        Ok(())
    }
}

fn per_window(rate: f64) -> u64 {
    ((rate * f64::from(WINDOW_SECONDS)).round() as u64).max(1)
}

pub(super) struct Reply {
    pub status: StatusCode,
    pub headers: Vec<(&'static str, String)>,
    pub body: Option<Value>,
    pub fault: Option<Extension<Fault>>,
}

/// The status and body of a successful reply.
pub(super) type Answer = (StatusCode, Option<Value>);

pub(super) fn ok(body: Value) -> Answer {
    (StatusCode::OK, Some(body))
}

impl Reply {
    pub fn new(outcome: Result<Answer>, meter: &Meter, request_id: &str) -> Self {
        let ((status, body), cause) = match outcome {
            Ok(answer) => (answer, None),
            Err(failure) => ((failure.status, Some(failure.body())), failure.cause),
        };
        let remaining = if status == StatusCode::TOO_MANY_REQUESTS { 0 } else { meter.remaining };
        let mut headers = vec![
            ("RCRequestId", request_id.to_owned()),
            ("X-Rate-Limit-Group", meter.group.to_owned()),
            ("X-Rate-Limit-Limit", meter.limit.to_string()),
            ("X-Rate-Limit-Remaining", remaining.to_string()),
            ("X-Rate-Limit-Window", WINDOW_SECONDS.to_string()),
        ];
        let wait = cause.as_deref().and_then(retry_after);
        headers.extend(wait.and_then(|wait| Some(("Retry-After", wait.to_str().ok()?.to_owned()))));
        headers.extend(body.is_some().then(|| ("Content-Type", "application/json".to_owned())));
        Self { status, headers, body, fault: cause.as_deref().and_then(Fault::of) }
    }
}
