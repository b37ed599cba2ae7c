//! Reading an HTTP reply without letting the peer decide how much, or for how long.

use std::time::{Duration, SystemTime};

use http::{HeaderMap, StatusCode, header::RETRY_AFTER};
use tokio::time::{Instant, timeout_at};

use super::{HttpClient, deadline};
use crate::request::{Report, root_cause};

/// A body up to this size is read to its end, which lets the connection be used again.
const BODY_LIMIT: usize = 16 * 1024;
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(86_400);

/// How long to wait for a body once the status is known.
#[derive(Clone, Copy)]
pub(crate) enum BodyWait {
    /// The status decides, and a body is kept only for the history.
    Brief,
    /// The body is needed.
    Full,
}

impl BodyWait {
    /// For a reply whose head has just come, to a request that may last until `end`.
    pub(super) fn deadline(self, status: StatusCode, end: Instant) -> Instant {
        match self {
            Self::Brief if status.is_success() => end.min(Instant::now() + Duration::from_millis(250)),
            Self::Brief => end.min(Instant::now() + Duration::from_secs(1)),
            Self::Full => end,
        }
    }
}

pub(crate) struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    /// As much as came in time, up to about 16 KiB.
    pub body: Vec<u8>,
}

impl Reply {
    /// Sends a request to a provider. No reply is a report that asks for a retry.
    pub async fn fetch(
        client: &HttpClient,
        request: reqwest::Request,
        timeout: Duration,
        wait: BodyWait,
    ) -> Result<Self, Box<Report>> {
        let start = Instant::now();
        let deadline = deadline(start, timeout);
        let mut response = match timeout_at(deadline, client.execute(request, start)).await {
            Ok(Ok(response)) => response,
            Ok(Err(error)) => {
                client.learn_from(&error);
                return Err(no_reply(error).into());
            }
            Err(_) => return Err(Report::timed_out(timeout).into()),
        };
        let has_body = response.content_length() != Some(0);
        let headers = std::mem::take(response.headers_mut());
        let mut reply = Self { status: response.status(), headers, body: Vec::new() };
        let body_deadline = wait.deadline(reply.status, deadline);
        // The status stands whether the body ends, breaks off or stalls.
        while has_body
            && reply.has_room()
            && let Ok(Ok(Some(chunk))) = timeout_at(body_deadline, response.chunk()).await
        {
            reply.append(&chunk);
        }
        Ok(reply)
    }

    pub(super) fn has_room(&self) -> bool {
        self.body.len() < BODY_LIMIT
    }

    /// Adds as much to the body as there is room for.
    pub(super) fn append(&mut self, chunk: &[u8]) {
        self.body.extend_from_slice(&chunk[..chunk.len().min(BODY_LIMIT - self.body.len())]);
    }

    /// A retry that honours `Retry-After`.
    pub fn retry(&self, error: impl Into<String>) -> Report {
        let header = self.headers.get(RETRY_AFTER).and_then(|value| value.to_str().ok());
        let after = header.and_then(|value| retry_after(value, SystemTime::now()));
        Report::retry_after(after, error)
    }
}

fn no_reply(error: reqwest::Error) -> Report {
    let error = error.without_url();
    let failed = |stage| Report::retry(format!("{stage}: {}", root_cause(&error)));
    if error.is_connect() { failed("cannot connect").unsent() } else { failed("no reply") }
}

/// Also takes what servers send against the standard: a fraction, and other names for GMT.
fn retry_after(value: &str, now: SystemTime) -> Option<Duration> {
    let value = value.trim();
    let wait = if value.bytes().all(|b| b.is_ascii_digit() || b == b'.') {
        Duration::try_from_secs_f64(value.parse().ok()?).unwrap_or(Duration::MAX)
    } else {
        let date = value.replace("UTC", "GMT").replace("+0000", "GMT");
        httpdate::parse_http_date(&date).ok()?.duration_since(now).ok()?
    };
    Some(wait.min(LONGEST_RETRY_AFTER))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date_and_at_most_a_day() {
        let now = httpdate::parse_http_date("Sun, 06 Nov 1994 08:49:37 GMT").unwrap();
        for (value, seconds) in [
            ("120", Some(120)),
            ("99999999999999999999999", Some(86_400)),
            ("Sun, 06 Nov 1994 08:50:07 GMT", Some(30)),
            ("Sun, 06 Nov 1994 08:00:00 GMT", None),
            (" 120.0", Some(120)),
            ("Sun, 06 Nov 1994 08:50:07 UTC", Some(30)),
            ("-1", None),
            ("", None),
        ] {
            assert_eq!(retry_after(value, now), seconds.map(Duration::from_secs), "{value}");
        }
    }
}
