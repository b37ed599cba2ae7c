//! Email and SMS: what a person reads. Every link leads to a page with a button.

use std::borrow::Cow;

use askama::filters::{Html, escape};
use belfry_broker::{Link, Message, MessageId, Notice, NoticeKind, Transport};

use super::{Addressee, Parcel, Unfit};
use crate::transport::{Email, Sms};

pub(super) fn message(to: &Addressee, message: &Message) -> Result<Parcel, Unfit> {
    let (subscription, content) = (&to.subscription, &message.content);
    let variant = |name: &str| {
        let text = content.variants.get(name).map(|text| Cow::Borrowed(text.as_str()));
        text.or_else(|| content.as_text()).ok_or_else(|| {
            Unfit::because(format!("Binary data cannot be shown to a person. Add an `{name}` variant."))
        })
    };
    let reading_link = || to.outbound.links.to(subscription, Link::Read { position: message.position });
    match subscription.transport {
        Transport::Sms if subscription.settings.encrypted => {
            Ok(sms(to, message.id, format!("A notification has come. Read it at {}", reading_link())))
        }
        Transport::Sms => Ok(sms(to, message.id, variant("sms")?.into_owned())),
        Transport::Email => Ok(Parcel::Email(match to.envelopes.jwe(message) {
            Some(jwe) => {
                let text = format!(
                    "A notification has come. It is encrypted; read it in your browser:\n\n{}",
                    reading_link()
                );
                let attachment = Some(("notification.jwe".into(), "application/jose".into(), jwe.into()));
                leavable(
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
                leavable(to, Email { html, ..email(to, message.id, subject, variant("email")?.into_owned()) })
            }
        })),
        other => Err(Unfit::because(format!("This format cannot go by {other}."))),
    }
}

pub(super) fn notice(to: &Addressee, notice: &Notice) -> Option<Parcel> {
    let (subscription, links) = (&to.subscription, &to.outbound.links);
    let topic = &subscription.topic;
    let mail = |subject, text| email(to, notice.id, subject, text);
    Some(match (subscription.transport, notice.kind) {
        (Transport::Sms, NoticeKind::Confirm) => {
            let url = links.url(&notice.confirmation_link());
            sms(to, notice.id, format!("To get notifications about {topic}, confirm at {url}"))
        }
        (Transport::Sms, NoticeKind::Test) => sms(to, notice.id, "This is a test notification.".into()),
        (Transport::Email, NoticeKind::Confirm) => Parcel::Email(mail(
            format!("Confirm your subscription to {topic}"),
            format!(
                "Someone has asked for notifications about {topic} to be sent to this address.\n\
                 To agree, open this link within 48 hours and press the button:\n\n{}\n\n\
                 If you do not want them, do nothing: none will be sent.\n",
                links.url(&notice.confirmation_link())
            ),
        )),
        (Transport::Email, NoticeKind::Expiring) => Parcel::Email(mail(
            format!("Your subscription to {topic} ends soon"),
            format!(
                "Your subscription to {topic} ends on {}.\nTo keep it, open this link and press the button:\n\n{}\n",
                subscription.expires_at()?.to_datetime().format("%-d %B %Y at %H:%M UTC"),
                links.to(subscription, Link::Renew)
            ),
        )),
        (Transport::Email, NoticeKind::Test) => Parcel::Email(leavable(
            to,
            mail("A test notification".into(), "This is a test notification.".into()),
        )),
        _ => return None,
    })
}

/// The same on every retry, and different for each subscriber.
fn reference(to: &Addressee, message: MessageId) -> String {
    format!("{}.{}", message.hex(), to.subscription.id.hex())
}

fn sms(to: &Addressee, id: MessageId, text: String) -> Parcel {
    let timeout = to.subscription.settings.timeout();
    Parcel::Sms(Sms { to: to.endpoint().into(), text, reference: reference(to, id), timeout })
}

fn email(to: &Addressee, id: MessageId, subject: String, text: String) -> Email {
    Email {
        to: to.endpoint().into(),
        sender_name: None,
        subject,
        text,
        html: None,
        message_id: reference(to, id),
        unsubscribe_url: None,
        attachment: None,
        timeout: to.subscription.settings.timeout(),
    }
}

/// Adds one-click unsubscribing, and the visible link that mailbox providers also ask for.
fn leavable(to: &Addressee, mut email: Email) -> Email {
    let url = to.outbound.links.to(&to.subscription, Link::Unsubscribe);
    email.text = format!("{}\n\n-- \nUnsubscribe: {url}\n", email.text);
    if let Some(html) = &mut email.html {
        let Ok(href) = escape(&url, Html);
        let end = html.to_ascii_lowercase().rfind("</body>").unwrap_or(html.len());
        html.insert_str(end, &format!(r#"<p style="font-size:small"><a href="{href}">Unsubscribe</a></p>"#));
    }
    Email { unsubscribe_url: Some(url), ..email }
}
