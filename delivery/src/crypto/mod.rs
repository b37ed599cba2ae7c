//! Signing and encryption of what subscribers receive. No I/O.

pub mod certificate;
pub mod ecb;
pub mod jwe;
pub mod standard_webhooks;
pub mod webpush;
