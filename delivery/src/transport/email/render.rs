//! The subject, text and links of each email.

use askama::filters::{Html, escape};
use belfry_broker::{Link, Message, MessageId, Notice, NoticeKind};

use crate::context::templates::Facts;
use crate::render::{Recipient, text};
use crate::request::{Email, RenderError};

pub(super) fn message(to: &Recipient, message: &Message) -> Result<Email, RenderError> {
    let content = &message.content;
    let email = match to.envelopes.jwe(message) {
        Some(jwe) => {
            let link = text::reading_link(to, message);
            let body = format!("{}. It is encrypted; read it in your browser:\n\n{link}", text::ENCRYPTED);
            let attachment = Some(("notification.jwe".into(), "application/jose".into(), jwe.into()));
            Email { attachment, ..plain(to, message.id, text::ENCRYPTED.into(), body) }
        }
        None => {
            let default_subject = || format!("[{}] {}", to.subscription.topic, content.kind);
            let subject = content.subject.clone().unwrap_or_else(default_subject);
            let html = content.variants.get("email_html").cloned();
            Email { html, ..plain(to, message.id, subject, text::body(message, "email")?.into_owned()) }
        }
    };
    Ok(with_unsubscribe_link(to, email))
}

pub(super) fn notice(to: &Recipient, notice: &Notice) -> Option<Email> {
    match notice.kind {
        NoticeKind::Confirm => {
            from_templates(to, notice.id, "confirm", &text::confirmation_facts(to, notice))
        }
        NoticeKind::Expiring if to.subscription.expires_at().is_some() => {
            from_templates(to, notice.id, "renew", &text::renewal_facts(to))
        }
        NoticeKind::Test => {
            let email = plain(to, notice.id, "A test notification".into(), text::TEST.into());
            Some(with_unsubscribe_link(to, email))
        }
        NoticeKind::Expiring | NoticeKind::Farewell => None,
    }
}

/// An email that asks its reader to open a link, from the templates whose names start with `stem`.
fn from_templates(to: &Recipient, id: MessageId, stem: &str, facts: &Facts) -> Option<Email> {
    let part = |part: &str| text::template(to, &format!("{stem}-{part}"), facts);
    let html = part("email.html").filter(|html| !html.is_empty());
    Some(Email { html, ..plain(to, id, part("subject.txt")?, part("email.txt")? + "\n") })
}

fn plain(to: &Recipient, id: MessageId, subject: String, text: String) -> Email {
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
    let url = to.context.links.to(&to.subscription, Link::Unsubscribe);
    email.text = format!("{}\n\n-- \nUnsubscribe: {url}\n", email.text);
    if let Some(html) = &mut email.html {
        let Ok(href) = escape(&url, Html);
        let end = html.to_ascii_lowercase().rfind("</body>").unwrap_or(html.len());
        html.insert_str(end, &format!(r#"<p style="font-size:small"><a href="{href}">Unsubscribe</a></p>"#));
    }
    Email { unsubscribe_url: Some(url), ..email }
}
