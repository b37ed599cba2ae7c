//! Email and SMS: what a person reads. Every link leads to a page with a button.

use std::borrow::Cow;

use askama::filters::{Html, escape};
use belfry_broker::{Link, Message, MessageId, Notice, NoticeKind, Transport};

use super::{Recipient, RenderError, Request};
use crate::templates::Facts;
use crate::transport::{Email, Sms};

/// A send that is cut short may be billed but is not counted, so a subscriber may not choose that.
const SHORTEST_SMS_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(10);

pub(super) fn message(to: &Recipient, message: &Message) -> Result<Request, RenderError> {
    let (subscription, content) = (&to.subscription, &message.content);
    let variant = |name: &str| {
        let text = content.variants.get(name).map(|text| Cow::Borrowed(text.as_str()));
        text.or_else(|| content.as_text()).ok_or_else(|| {
            RenderError::because(format!("Binary data cannot be shown to a person. Add an `{name}` variant."))
        })
    };
    let reading_link = || to.outbound.links.to(subscription, Link::Read { position: message.position });
    match subscription.transport {
        Transport::Sms if subscription.settings.encrypted => {
            Ok(sms(to, message.id, format!("A notification has come. Read it at {}", reading_link())))
        }
        Transport::Sms => Ok(sms(to, message.id, variant("sms")?.into_owned())),
        Transport::Email => Ok(Request::Email(match to.envelopes.jwe(message) {
            Some(jwe) => {
                let text = format!(
                    "A notification has come. It is encrypted; read it in your browser:\n\n{}",
                    reading_link()
                );
                let attachment = Some(("notification.jwe".into(), "application/jose".into(), jwe.into()));
                with_unsubscribe_link(
                    to,
                    Email { attachment, ..email(to, message.id, "A notification has come".into(), text) },
                )
            }
            None => {
                let subject = content
                    .subject
                    .clone()
                    .unwrap_or_else(|| format!("[{}] {}", subscription.topic, content.kind));
                let html = content.variants.get("email_html").cloned();
                with_unsubscribe_link(
                    to,
                    Email { html, ..email(to, message.id, subject, variant("email")?.into_owned()) },
                )
            }
        })),
        other => Err(RenderError::because(format!("This format cannot go by {other}."))),
    }
}

pub(super) fn notice(to: &Recipient, notice: &Notice) -> Option<Request> {
    let (subscription, links) = (&to.subscription, &to.outbound.links);
    let facts = |link| Facts { link, ..Facts::of(subscription) };
    let confirming = || facts(links.url(&notice.confirmation_link()));
    Some(match (subscription.transport, notice.kind) {
        (Transport::Sms, NoticeKind::Confirm) => {
            sms(to, notice.id, render(to, "confirm-sms.txt", &confirming())?)
        }
        (Transport::Sms, NoticeKind::Test) => sms(to, notice.id, "This is a test notification.".into()),
        (Transport::Email, NoticeKind::Confirm) => request(to, notice.id, "confirm", &confirming())?,
        (Transport::Email, NoticeKind::Expiring) if subscription.expires_at().is_some() => {
            request(to, notice.id, "renew", &facts(links.to(subscription, Link::Renew)))?
        }
        (Transport::Email, NoticeKind::Test) => Request::Email(with_unsubscribe_link(
            to,
            email(to, notice.id, "A test notification".into(), "This is a test notification.".into()),
        )),
        _ => return None,
    })
}

/// An email that asks its reader to open a link, from the templates that start with `stem`.
fn request(to: &Recipient, id: MessageId, stem: &str, facts: &Facts) -> Option<Request> {
    let part = |part: &str| render(to, &format!("{stem}-{part}"), facts);
    let html = part("email.html").filter(|html| !html.is_empty());
    Some(Request::Email(Email { html, ..email(to, id, part("subject.txt")?, part("email.txt")? + "\n") }))
}

fn render(to: &Recipient, name: &str, facts: &Facts) -> Option<String> {
    let rendered = to.outbound.templates.render(&format!("messages/{name}"), facts);
    rendered.inspect_err(|error| tracing::error!(%error, "a notice cannot be written")).ok()
}

/// The same on every retry, and different for each subscriber. SMS receipts are matched by it.
fn reference(to: &Recipient, message: MessageId) -> String {
    format!("{}.{}", message.hex(), to.subscription.id.hex())
}

fn sms(to: &Recipient, id: MessageId, text: String) -> Request {
    let timeout = to.subscription.settings.timeout().max(SHORTEST_SMS_TIMEOUT);
    Request::Sms(Sms { to: to.endpoint().into(), text, reference: reference(to, id), timeout })
}

fn email(to: &Recipient, id: MessageId, subject: String, text: String) -> Email {
    Email {
        to: to.endpoint().into(),
        sender_name: None,
        subject,
        text,
        html: None,
        message_id: format!("{}.{}", id.hex(), to.subscription.id.abridged()),
        unsubscribe_url: None,
        attachment: None,
        timeout: to.subscription.settings.timeout(),
    }
}

/// Adds one-click unsubscribing, and the visible link that mailbox providers also ask for.
fn with_unsubscribe_link(to: &Recipient, mut email: Email) -> Email {
    let url = to.outbound.links.to(&to.subscription, Link::Unsubscribe);
    email.text = format!("{}\n\n-- \nUnsubscribe: {url}\n", email.text);
    if let Some(html) = &mut email.html {
        let Ok(href) = escape(&url, Html);
        let end = html.to_ascii_lowercase().rfind("</body>").unwrap_or(html.len());
        html.insert_str(end, &format!(r#"<p style="font-size:small"><a href="{href}">Unsubscribe</a></p>"#));
    }
    Email { unsubscribe_url: Some(url), ..email }
}
