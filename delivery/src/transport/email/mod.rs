//! Email through the operator's SMTP server.

mod compose;
mod dkim;
mod relay;
mod reply;
#[cfg(test)]
mod tests;

use std::{sync::Arc, time::Duration};

use belfry_config::Settings;
use bytes::Bytes;

use self::{compose::Composer, relay::Relay};
use super::{CaughtMessage, Inbox, Report, SetupError, TlsRoots};

#[derive(Debug, Clone)]
pub struct Email {
    /// A bare address.
    pub to: String,
    /// Shown in place of the name in `smtp_from`.
    pub sender_name: Option<String>,
    pub subject: String,
    pub text: String,
    pub html: Option<String>,
    /// The local part of the Message-ID. The same on every retry, so that a mailbox drops repeats.
    pub message_id: String,
    /// Takes a one-click POST.
    pub unsubscribe_url: Option<String>,
    /// File name, content type and content.
    pub attachment: Option<(String, String, Bytes)>,
    pub timeout: Duration,
}

pub struct EmailSender(Route);

enum Route {
    Smtp(Arc<Composer>, Box<Relay>),
    Inbox(Arc<Inbox>),
}

impl EmailSender {
    pub(super) fn new(
        settings: &Settings,
        trust: &TlsRoots,
        inbox: Option<Arc<Inbox>>,
    ) -> Result<Option<Self>, SetupError> {
        let Some(url) = &settings.smtp_url else {
            return Ok(inbox.map(Route::Inbox).map(Self));
        };
        let relay = Relay::new(url.expose(), settings.smtp_connections, trust)?;
        Ok(Some(Self(Route::Smtp(Composer::new(settings)?.into(), relay.into()))))
    }

    /// Whether mail can be addressed to `to`.
    pub fn check(&self, to: &str) -> Result<(), String> {
        compose::parse_address(to).map(drop)
    }

    pub async fn send(&self, email: Email) -> Report {
        let (composer, relay) = match &self.0 {
            Route::Smtp(composer, relay) => (composer.clone(), relay),
            Route::Inbox(inbox) => return inbox.catch(CaughtMessage::Email(email)),
        };
        let timeout = email.timeout;
        // Composing waits for a connection's turn, so that a queue holds no second copy of each
        // mail; and an RSA signature takes too long for a thread of the runtime.
        let compose = async move {
            match tokio::task::spawn_blocking(move || composer.compose(email)).await {
                Ok(composed) => composed,
                Err(error) => Err(Report::retry(format!("cannot compose the email: {error}")).into()),
            }
        };
        relay.send(compose, timeout).await.with_provider("smtp")
    }

    pub(super) async fn shutdown(&self) {
        if let Route::Smtp(_, relay) = &self.0 {
            relay.shutdown().await;
        }
    }
}
