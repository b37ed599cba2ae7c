//! The handshake that asks a WebHook's address to agree. It runs inside the call that creates the
//! subscription.

use std::time::Duration;

use axum::http::header::{ACCEPT, CONTENT_LENGTH, CONTENT_TYPE, USER_AGENT};
use axum::http::{HeaderMap, HeaderName, HeaderValue, Method};
use belfry_broker::{Code, Endpoint, Timestamp, Transport, random_token};
use belfry_delivery::format::ringcentral::AGENT;
use belfry_delivery::transport::{HttpOutcome, HttpRequest};
use url::Url;

use super::error::{Failure, Result};
use crate::http::App;

/// The timeout of the handshake and of each notification.
pub(super) const TIMEOUT: Duration = Duration::from_secs(3);
const VALIDATION_TOKEN: HeaderName = HeaderName::from_static("validation-token");
const MAX_REPLY_BYTES: usize = 1024;
/// Failed handshakes are counted per address, so that nobody can use handshakes to flood an address.
const REFUSALS: &str = "ringcentral refusals";
const MAX_REFUSALS: u32 = 200;
const REFUSAL_WINDOW: Duration = Duration::from_mins(10);

pub(super) async fn validate(app: &App, address: &str) -> Result<()> {
    let refused = |why: &str| Failure::parameter("deliveryMode.address").because(why);
    let endpoint = Endpoint::parse(Transport::Webhook, address).map_err(|error| refused(&error.detail))?;
    let url = Url::parse(endpoint.as_str()).map_err(|error| refused(&error.to_string()))?;
    let sender = &app.outbound.transports.http;
    sender.check(&url).await.map_err(|why| refused(&format!("This address is refused: {why}.")))?;
    let target = format!("{}{}", url.origin().ascii_serialization(), url.path());
    if let Some((MAX_REFUSALS.., until)) = app.broker.record::<(u32, Timestamp)>(REFUSALS, &target).await? {
        let error =
            Code::RateLimited.because("This address has failed too many handshakes. Try again later.");
        return Err(error.retry_after(until.since(Timestamp::now())).into());
    }

    let token = HeaderValue::try_from(random_token(32)).expect("letters and digits are a valid header value");
    let json = HeaderValue::from_static("application/json");
    let headers = HeaderMap::from_iter([
        (VALIDATION_TOKEN, token.clone()),
        (CONTENT_TYPE, json.clone()),
        (CONTENT_LENGTH, 0.into()),
        (ACCEPT, json),
        (USER_AGENT, AGENT),
    ]);
    let request =
        HttpRequest { method: Method::POST, url, headers, body: Default::default(), timeout: TIMEOUT };
    let verdict = check_reply(&sender.send(request).await, &token);
    if verdict.is_err() {
        let count = |stored: Option<(u32, Timestamp)>| {
            let (refusals, until) = stored.unwrap_or((0, Timestamp::now() + REFUSAL_WINDOW));
            (Some(((refusals + 1, until), until)), ())
        };
        app.broker.update_record(REFUSALS, &target, count).await?;
    }
    verdict
}

fn check_reply(HttpOutcome { report, headers }: &HttpOutcome, token: &HeaderValue) -> Result<()> {
    let head: usize =
        headers.iter().map(|(name, value)| name.as_str().len() + value.len() + ": \r\n".len()).sum();
    // The sender keeps the first KiB of a body, which is enough to tell whether the reply is too large.
    let body = report.reply.as_ref().map_or(0, String::len);
    let (code, message) = match report.status {
        None => (
            "SUB-521",
            format!("WebHook is not reachable: {}", report.error.as_deref().unwrap_or("no reply")),
        ),
        Some(status) if status != 200 => {
            ("SUB-522", format!("WebHook answered with status {status}, not 200"))
        }
        _ if head + body > MAX_REPLY_BYTES => {
            ("SUB-525", format!("WebHook's reply may have at most {MAX_REPLY_BYTES} bytes with its headers"))
        }
        _ if headers.get(VALIDATION_TOKEN) != Some(token) => {
            ("SUB-520", "WebHook's reply does not repeat the Validation-Token header".into())
        }
        _ => return Ok(()),
    };
    Err(Failure::bad(code, message))
}
