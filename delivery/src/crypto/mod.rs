//! Signing and encryption of what subscribers receive. No I/O.

pub mod ecb;
pub mod certificate;
pub mod jwe;
pub mod standard_webhooks;
pub mod webpush;
