//! The wire level. A transport takes plain values, makes one attempt and answers with a [`Report`].
//! It knows nothing of subscriptions, and never retries on its own schedule: the pool decides.

pub mod email;
mod inbox;
mod push_services;
mod report;
mod resolver;
pub mod sms;
mod storage;
#[cfg(test)]
mod testing;
mod trust;
pub mod webhook;
mod webpush;

use std::{fmt::Display, sync::Arc};

use belfry_config::Settings;
use percent_encoding::percent_decode_str;
use url::Url;

pub use self::{
    email::{Email, EmailSender},
    inbox::{Caught, CaughtMessage, Inbox},
    report::{Report, Verdict},
    sms::{Sms, SmsSender},
    storage::{Object, StorageSender},
    webhook::{HttpOutcome, HttpRequest, HttpSender},
    webpush::Push,
};
use trust::TlsRoots;

/// A setting that a transport cannot work with. It never repeats a secret.
#[derive(Debug, thiserror::Error)]
#[error("`{setting}` {problem}")]
pub struct SetupError {
    setting: &'static str,
    problem: String,
}

impl SetupError {
    fn new(setting: &'static str, problem: impl Display) -> Self {
        Self { setting, problem: problem.to_string() }
    }
}

/// Every way out of the server. A sender is `None` when the settings name no provider for it.
pub struct Transports {
    pub http: HttpSender,
    pub email: Option<EmailSender>,
    pub sms: Option<SmsSender>,
    pub storage: StorageSender,
    pub push_services: push_services::PushServices,
    /// In dev mode, catches the email and SMS that have no provider.
    pub inbox: Option<Arc<Inbox>>,
}

impl Transports {
    /// Must be called inside the runtime. SMS providers are asked to send their receipts to
    /// `settings.public_url`, so fill that in from the listener first.
    pub fn new(settings: &Settings) -> Result<Self, SetupError> {
        let trust = TlsRoots::load(settings.ca_file.as_deref())?;
        let inbox = settings.dev.then(Arc::<Inbox>::default);
        Ok(Self {
            http: HttpSender::new(settings, &trust)?,
            email: EmailSender::new(settings, &trust, inbox.clone())?,
            sms: SmsSender::new(settings, &trust, inbox.clone())?,
            storage: StorageSender::new(settings, &trust)?,
            push_services: push_services::PushServices::new(settings),
            inbox,
        })
    }

    /// Takes leave of the providers that hold a connection. Returns within a few seconds.
    pub async fn shutdown(&self) {
        if let Some(email) = &self.email {
            email.shutdown().await;
        }
        if let Some(sms) = &self.sms {
            sms.shutdown().await;
        }
        self.storage.shutdown().await;
    }
}

/// The decoded user name and password of a provider's URL.
fn login_of(url: &Url) -> Option<(String, String)> {
    let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    Some((decode(url.username()), decode(url.password()?)))
}

/// The host of a provider's URL, as a resolver takes it.
fn host_of(url: &Url) -> Option<&str> {
    let host = url.host_str()?.trim_matches(['[', ']']);
    (!host.is_empty()).then_some(host)
}
