//! What each protocol needs for one attempt.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Method};
use url::Url;

#[derive(Clone)]
pub struct HttpRequest {
    pub method: Method,
    /// A user name and password in it are sent as Basic authentication.
    pub url: Url,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub timeout: Duration,
}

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
    /// Accepts a one-click POST.
    pub unsubscribe_url: Option<String>,
    /// File name, content type and content.
    pub attachment: Option<(String, String, Bytes)>,
    pub timeout: Duration,
}

#[derive(Debug, Clone)]
pub struct Sms {
    /// In E.164.
    pub to: String,
    pub text: String,
    /// Ours, which comes back in receipts.
    pub reference: String,
    /// For each provider that is tried.
    pub timeout: Duration,
}

pub struct Push {
    pub endpoint: Url,
    pub p256dh: Vec<u8>,
    pub auth: Vec<u8>,
    pub payload: Bytes,
    /// How long the push service may hold the message for a device that is offline.
    pub ttl: Duration,
    /// `very-low`, `low`, `normal` or `high`. Anything else leaves it to the push service.
    pub urgency: Option<String>,
    pub timeout: Duration,
}

pub struct Object {
    /// Below `storage_url`. It starts with the project.
    pub path: String,
    pub body: Bytes,
    pub timeout: Duration,
}
