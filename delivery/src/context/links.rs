//! The links that Belfry sends.

use belfry_broker::{Link, Subscription};
use belfry_config::Settings;

#[derive(Clone)]
pub struct Links {
    base: String,
}

impl Links {
    pub(crate) fn new(settings: &Settings) -> Self {
        let base = match &settings.public_url {
            Some(url) => url.as_str().trim_end_matches('/').to_owned(),
            None => format!("http://{}", settings.listen),
        };
        Self { base }
    }

    /// The public URL, without a trailing slash.
    pub fn base(&self) -> &str {
        &self.base
    }

    /// The page of a link's token.
    pub fn url(&self, token: &str) -> String {
        format!("{}/l/{token}", self.base)
    }

    pub(crate) fn to(&self, subscription: &Subscription, link: Link) -> String {
        self.url(&subscription.link(link))
    }
}
