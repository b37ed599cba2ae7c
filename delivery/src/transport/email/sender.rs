//! Sends an email through the mail server, or in dev mode to the inbox.

use std::sync::Arc;

use belfry_config::Settings;

use super::compose::{self, Composer};
use super::relay::Relay;
use crate::net::TlsRoots;
use crate::request::{Email, Report, SetupError};
use crate::transport::{CaughtMessage, Inbox};

pub struct EmailSender(Route);

enum Route {
    Smtp(Arc<Composer>, Box<Relay>),
    Inbox(Arc<Inbox>),
}

impl EmailSender {
    pub(crate) fn new(
        settings: &Settings,
        roots: &TlsRoots,
        inbox: Option<Arc<Inbox>>,
    ) -> Result<Option<Self>, SetupError> {
        let Some(url) = &settings.smtp_url else {
            return Ok(inbox.map(Route::Inbox).map(Self));
        };
        let relay = Relay::new(url.expose(), settings.smtp_connections, roots)?;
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
        // Composing waits for a connection permit, so that a queue holds no second copy of each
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
