//! Web Push (RFC 8030): an encrypted POST to the push service that a browser named.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http::{HeaderMap, HeaderValue, Method, header};

use crate::crypto::webpush::{MAX_PLAINTEXT, Vapid, encrypt};
use crate::net::HttpSender;
use crate::request::{HttpRequest, Push, Report};

/// The longest that push services keep a message.
const MAX_TTL: Duration = Duration::from_secs(28 * 86_400);
const URGENCIES: [&str; 4] = ["very-low", "low", "normal", "high"];

impl HttpSender {
    /// A subscriber chose the endpoint, so this goes through the guard like any webhook.
    pub async fn push(&self, vapid: &Vapid, push: Push) -> Report {
        let request = match prepare(vapid, push) {
            Ok(request) => request,
            Err(report) => return *report,
        };
        let report = self.send(request).await.report;
        let classified = match report.status {
            Some(404 | 410) => Report::gone("the push service says that the subscription has ended"),
            Some(413) => {
                Report::rejected("the message is too large for the push service").with_cause("too_large")
            }
            Some(400) => Report::rejected("the push service refused the message"),
            // Not marked as the operator's fault: any subscriber could raise that alarm.
            Some(401 | 403) => Report::retry(
                "the push service refused our VAPID key; the browser may have subscribed with another",
            ),
            _ => return report,
        };
        Report { status: report.status, reply: report.reply, ..classified }
    }
}

fn prepare(vapid: &Vapid, push: Push) -> Result<HttpRequest, Box<Report>> {
    let size = push.payload.len();
    if size > MAX_PLAINTEXT {
        let error = format!("the message is too large for Web Push: {size} bytes, where {MAX_PLAINTEXT} fit");
        return Err(Report::rejected(error).with_cause("too_large").into());
    }
    let body = encrypt(&push.p256dh, &push.auth, &push.payload)
        .map_err(|_| Report::gone("the browser's `p256dh` is not a valid key"))?;
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    let authorization = vapid
        .authorization(&push.endpoint.origin().ascii_serialization(), now.as_secs())
        .ok()
        .and_then(|value| HeaderValue::try_from(value).ok())
        .ok_or_else(|| Report::operator_fault("cannot sign with the VAPID key"))?;

    let mut headers = HeaderMap::new();
    headers.insert(header::AUTHORIZATION, authorization);
    headers.insert(header::CONTENT_ENCODING, HeaderValue::from_static("aes128gcm"));
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/octet-stream"));
    headers.insert("ttl", push.ttl.min(MAX_TTL).as_secs().into());
    if let Some(urgency) = URGENCIES.into_iter().find(|known| push.urgency.as_deref() == Some(known)) {
        headers.insert("urgency", HeaderValue::from_static(urgency));
    }
    Ok(HttpRequest {
        method: Method::POST,
        url: push.endpoint,
        headers,
        body: body.into(),
        timeout: push.timeout,
    })
}
