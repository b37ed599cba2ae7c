//! Webhooks: the envelope in an HTTP POST, signed by Standard Webhooks.

use std::sync::Arc;

use belfry_broker::{Message, MessageId, Notice, NoticeKind, Timestamp};
use bytes::Bytes;
use http::{HeaderName, HeaderValue};

use super::Sender;
use crate::crypto::standard_webhooks;
pub use crate::net::HttpSender;
use crate::render::{Recipient, envelope, single};
pub use crate::request::{HttpOutcome, HttpRequest};
use crate::request::{NoticeRequest, PreparedRequest, RenderError, Report, Request, Verdict};

const ID: HeaderName = HeaderName::from_static("webhook-id");
const TIMESTAMP: HeaderName = HeaderName::from_static("webhook-timestamp");
const SIGNATURE: HeaderName = HeaderName::from_static("webhook-signature");
const CHALLENGE: HeaderName = HeaderName::from_static("webhook-challenge");

pub(super) struct WebhookTransport;

impl Sender for WebhookTransport {
    fn render(&self, to: &Recipient, messages: &[Arc<Message>]) -> Result<Request, RenderError> {
        let message = single(messages)?;
        signed(to, message.id, to.envelopes.message(message)).map(Request::Http)
    }

    fn render_notice(&self, to: &Recipient, notice: &Notice) -> Option<NoticeRequest> {
        let mut request = signed(to, notice.id, envelope::notice(to, notice)?).ok()?;
        let challenge = (notice.kind == NoticeKind::Confirm).then(standard_webhooks::new_challenge);
        if let Some(challenge) = &challenge {
            request.headers.insert(CHALLENGE, header(challenge.clone().into()).ok()?);
        }
        Some(NoticeRequest { request: Request::Http(request), challenge })
    }

    /// With `success_statuses`, exactly those statuses succeed, and every other is retried.
    fn classify(&self, to: &Recipient, report: &mut Report) {
        let (Some(successes), Some(status)) = (&to.subscription.settings.success_statuses, report.status)
        else {
            return;
        };
        if successes.iter().any(|success| i32::from(*success) == status) {
            (report.verdict, report.error) = (Verdict::Delivered, None);
        } else if !matches!(report.verdict, Verdict::Retry { .. }) {
            report.verdict = Verdict::Retry { after: None };
            report.error = Some(format!("the endpoint answered {status}, which does not count as success"));
        }
    }
}

fn signed(to: &Recipient, id: MessageId, body: Bytes) -> Result<Box<PreparedRequest>, RenderError> {
    let keys = to.subscription.secrets.signing_keys(Timestamp::now());
    let values = standard_webhooks::headers(&keys, id, Timestamp::system().unix_seconds(), &body);
    let mut request = to.post(body)?;
    for (name, value) in [ID, TIMESTAMP, SIGNATURE].into_iter().zip(values) {
        request.headers.insert(name, header(value)?);
    }
    Ok(request)
}

fn header(value: Bytes) -> Result<HeaderValue, RenderError> {
    HeaderValue::from_maybe_shared(value)
        .map_err(|_| RenderError::because("A header of the signature is not valid."))
}
