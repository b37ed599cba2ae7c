//! The installation's VAPID key: made on first use, sealed in the database, and shared by all nodes.

use belfry_broker::{Code, Result, Timestamp};
use belfry_config::Settings;

use super::Context;
use crate::crypto::webpush::{BadKey, Vapid};

impl Context {
    pub async fn vapid(&self) -> Result<&Vapid> {
        let unusable = |cause: BadKey| Code::Internal.because("The VAPID key is unusable.").caused_by(cause);
        let load = async || {
            let fresh = Vapid::generate().map_err(unusable)?;
            let keep_first = |stored: Option<Vec<u8>>| match stored {
                Some(key) => (None, key),
                None => (Some((fresh.clone(), Timestamp::NEVER)), fresh),
            };
            let key = self.broker.update_record("webpush", "vapid key", keep_first).await?;
            Vapid::new(&key, contact(&self.settings)).map_err(unusable)
        };
        self.vapid.get_or_try_init(load).await
    }
}

fn contact(settings: &Settings) -> String {
    match (&settings.webpush_contact, &settings.public_url) {
        (Some(contact), _) => contact.to_string(),
        (None, Some(url)) if url.scheme() == "https" => url.origin().ascii_serialization(),
        (None, url) => {
            format!("mailto:postmaster@{}", url.as_ref().and_then(|url| url.domain()).unwrap_or("localhost"))
        }
    }
}
