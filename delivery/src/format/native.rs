//! Belfry's own format: the envelope by webhook, signed by Standard Webhooks, and texts for people.

use std::sync::Arc;

use belfry_broker::{Message, MessageId, Notice, NoticeKind, Timestamp, Transport};
use bytes::Bytes;
use http::{HeaderName, HeaderValue};

use super::envelope::Own;
use super::{Formatter, NoticeRequest, Recipient, RenderError, Request, browser, file, person};
use crate::crypto::standard_webhooks;
use crate::transport::HttpRequest;

const ID: HeaderName = HeaderName::from_static("webhook-id");
const TIMESTAMP: HeaderName = HeaderName::from_static("webhook-timestamp");
const SIGNATURE: HeaderName = HeaderName::from_static("webhook-signature");
const CHALLENGE: HeaderName = HeaderName::from_static("webhook-challenge");

pub(super) struct Native;

impl Formatter for Native {
    fn messages(&self, to: &Recipient, messages: &[Arc<Message>]) -> Result<Request, RenderError> {
        if to.subscription.transport == Transport::Storage {
            return file::envelopes(to, messages);
        }
        let [message] = messages else { return Err(RenderError::because("This format has no batches.")) };
        match to.subscription.transport {
            Transport::Webhook => signed(to, message.id, to.envelopes.message(message)).map(Request::Http),
            Transport::WebPush => browser::message(to, message),
            _ => person::message(to, message),
        }
    }

    fn notice(&self, to: &Recipient, notice: &Notice) -> Option<NoticeRequest> {
        if to.subscription.transport == Transport::Storage {
            return file::notice(to, notice).map(NoticeRequest::from);
        }
        if !matches!(to.subscription.transport, Transport::Webhook | Transport::WebPush) {
            return person::notice(to, notice).map(NoticeRequest::from);
        }
        let subscription = to.subscription.id;
        let own = match notice.kind {
            NoticeKind::Confirm => {
                Own::Confirm { subscription, url: to.outbound.links.url(&notice.confirmation_link()) }
            }
            NoticeKind::Expiring => Own::Expiring { subscription, expires_at: to.subscription.expires_at()? },
            NoticeKind::Test => Own::Test { subscription },
            NoticeKind::Farewell => return None,
        };
        let body = own.render(&to.subscription.topic, notice.id, notice.created_at);
        if to.subscription.transport == Transport::WebPush {
            return browser::own(to, body).map(NoticeRequest::from);
        }
        let mut request = signed(to, notice.id, body).ok()?;
        let challenge = (notice.kind == NoticeKind::Confirm).then(standard_webhooks::new_challenge);
        if let Some(challenge) = &challenge {
            request.headers.insert(CHALLENGE, header(challenge.clone()).ok()?);
        }
        Some(NoticeRequest { request: Request::Http(request), challenge })
    }
}

fn signed(to: &Recipient, id: MessageId, body: Bytes) -> Result<HttpRequest, RenderError> {
    let (id, now) = (id.to_string(), Timestamp::system());
    let keys = to.subscription.secrets.signing_keys(Timestamp::now());
    let signature = standard_webhooks::sign(&keys, &id, now.unix_seconds(), &body);
    let mut request = to.post(body)?;
    request.headers.insert(ID, header(id)?);
    request.headers.insert(TIMESTAMP, now.unix_seconds().into());
    request.headers.insert(SIGNATURE, header(signature)?);
    Ok(request)
}

fn header(value: String) -> Result<HeaderValue, RenderError> {
    value.try_into().map_err(|_| RenderError::because("A header of the signature is not valid."))
}
