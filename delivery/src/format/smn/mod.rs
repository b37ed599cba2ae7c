//! SMN's format: JSON signed with RSA by webhook, and Belfry's own texts for people.

mod body;
mod profile;

use std::sync::Arc;

use belfry_broker::{
    Format, Message, MessageId, Notice, NoticeKind, Result, Subscription, Timestamp, Transport,
};
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, TryFutureExt};
use http::{HeaderName, HeaderValue};

pub use self::profile::Profile;
use super::Formatter;
use super::native::Native;
use crate::crypto::certificate::Signer;
use crate::render::{Recipient, single};
use crate::request::{NoticeRequest, RenderError, Report, Request, Verdict};

pub const FORMAT: Format = Format { name: "smn", carries_jwe: false };
pub const CONFIRM_PATH: &str = "/rest/v2/notifications/subscription/confirm";
pub const UNSUBSCRIBE_PATH: &str = "/rest/v2/notifications/subscription/unsubscribe";

pub fn topic_urn(region: &str, project: &str, topic: &str) -> String {
    format!("urn:smn:{region}:{project}:{topic}")
}

pub fn subscription_urn(region: &str, subscription: &Subscription) -> String {
    format!("{}:{}", topic_urn(region, &subscription.project, &subscription.topic), subscription.id.hex())
}

pub fn certificate_file(region: &str, signer: &Signer) -> String {
    format!("SMN_{region}_{}.pem", signer.id)
}

pub fn spell_time(time: Timestamp) -> String {
    time.to_datetime().format("%Y-%m-%dT%H:%M:%SZ").to_string()
}

/// `http`, `https`, `email` or `sms`.
pub fn protocol(subscription: &Subscription) -> &'static str {
    match (subscription.transport, &subscription.endpoint) {
        (Transport::Webhook, Some(url)) if url.as_str().starts_with("https:") => "https",
        (Transport::Webhook, _) => "http",
        (other, _) => other.as_str(),
    }
}

pub(super) struct Smn;

impl Formatter for Smn {
    fn prepare<'a>(&self, to: &'a Recipient) -> Option<BoxFuture<'a, Result<()>>> {
        (to.subscription.transport == Transport::Webhook && to.context.loaded_signer().is_none())
            .then(|| to.context.signer().map_ok(drop).boxed())
    }

    fn messages(&self, to: &Recipient, messages: &[Arc<Message>]) -> Result<Request, RenderError> {
        let message = single(messages)?;
        match to.subscription.transport {
            Transport::Webhook => post(to, body::NOTIFICATION, message.id, body::notification(to, message)?),
            _ => Ok(Profile::for_sending(to).set_sender_name(Native.messages(to, messages)?)),
        }
    }

    fn notice(&self, to: &Recipient, notice: &Notice) -> Option<NoticeRequest> {
        if to.subscription.transport != Transport::Webhook {
            let (profile, mut request) = (Profile::for_sending(to), Native.notice(to, notice)?.request);
            if notice.kind == NoticeKind::Confirm {
                profile.add_introduction(&mut request);
            }
            return Some(profile.set_sender_name(request).into());
        }
        let (kind, body) = body::notice(to, notice)?;
        post(to, kind, notice.id, body).ok().map(NoticeRequest::from)
    }

    /// Only server errors and requests to try later are retried.
    fn classify(&self, report: &mut Report) {
        if matches!(report.status, Some(status @ 300..500) if ![408, 429].contains(&status)) {
            report.verdict = Verdict::Rejected;
        }
    }

    fn repeats_confirmation(&self) -> bool {
        false
    }
}

fn post(to: &Recipient, kind: &str, id: MessageId, body: Vec<u8>) -> Result<Request, RenderError> {
    let (region, subscription) = (&to.context.settings.smn_region, &to.subscription);
    let mut request = to.post(body.into())?;
    for (name, value) in [
        ("x-smn-message-type", kind.into()),
        ("x-smn-message-id", id.hex()),
        ("x-smn-topic-urn", topic_urn(region, &subscription.project, &subscription.topic)),
        ("x-smn-subscription-urn", subscription_urn(region, subscription)),
    ] {
        let value = HeaderValue::try_from(value);
        let value = value.map_err(|_| RenderError::because("The topic's name does not fit in a header."))?;
        request.headers.insert(HeaderName::from_static(name), value);
    }
    Ok(Request::Http(request))
}
