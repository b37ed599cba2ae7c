//! The ways to deliver, in one file or folder each. A transport renders a request, makes one attempt
//! and answers with a [`Report`]. It never retries on its own schedule, because the pool decides that.

pub mod email;
mod inbox;
mod sender;
pub mod sms;
mod storage;
pub mod webhook;
mod webpush;

use std::sync::Arc;

use belfry_broker::Transport;
use belfry_config::Settings;

pub use self::email::EmailSender;
pub use self::inbox::{Caught, CaughtMessage, Inbox};
pub(crate) use self::sender::{Sender, wrong_request};
pub use self::sms::SmsSender;
pub use self::storage::StorageSender;
use crate::net::TlsRoots;
pub use crate::net::{HttpSender, tls_client_config};
pub use crate::request::{Email, HttpOutcome, HttpRequest, Object, Push, Report, SetupError, Sms, Verdict};

/// The registry, with one line per transport. Those that a consumer fetches from have no sender.
pub(crate) fn sender_of(transport: Transport) -> Option<&'static dyn Sender> {
    match transport {
        Transport::Webhook => Some(&webhook::WebhookTransport),
        Transport::Email => Some(&email::EmailTransport),
        Transport::Sms => Some(&sms::SmsTransport),
        Transport::Storage => Some(&storage::StorageTransport),
        Transport::WebPush => Some(&webpush::WebPushTransport),
        Transport::WebSocket | Transport::Pull => None,
    }
}

pub(crate) fn senders() -> Vec<&'static dyn Sender> {
    Transport::ALL.iter().copied().filter_map(sender_of).collect()
}

/// The clients through which everything leaves the server. One is `None` if the settings name no
/// provider for it.
pub struct Transports {
    pub http: HttpSender,
    pub email: Option<EmailSender>,
    pub sms: Option<SmsSender>,
    pub storage: StorageSender,
    pub push_services: webpush::PushServices,
    /// In dev mode, catches the email and SMS that have no provider.
    pub inbox: Option<Arc<Inbox>>,
}

impl Transports {
    /// Must be called inside the runtime. SMS providers are asked to send their receipts to
    /// `settings.public_url`, so fill that in from the listener first.
    pub fn new(settings: &Settings) -> Result<Self, SetupError> {
        let roots = TlsRoots::load(settings.ca_file.as_deref())?;
        let inbox = settings.dev.then(Arc::<Inbox>::default);
        Ok(Self {
            http: HttpSender::new(settings, &roots),
            email: EmailSender::new(settings, &roots, inbox.clone())?,
            sms: SmsSender::new(settings, &roots, inbox.clone())?,
            storage: StorageSender::new(settings, &roots)?,
            push_services: webpush::PushServices::new(settings),
            inbox,
        })
    }

    /// Closes the connections to providers. Returns within a few seconds.
    pub async fn shutdown(&self) {
        for sender in senders() {
            sender.shutdown(self).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exactly_the_pushed_transports_have_a_sender() {
        for &transport in Transport::ALL {
            assert_eq!(sender_of(transport).is_some(), transport.is_push(), "{transport}");
        }
    }
}
