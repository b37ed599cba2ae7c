//! Filling in the templates under `templates/links`, which hold all wording and looks.

use askama::Template;
use axum::http::header::{CONTENT_SECURITY_POLICY, RETRY_AFTER};
use axum::response::{Html, IntoResponse, Response};
use belfry_broker::{Code, Error, Subscription, random_token};

use crate::http::{Fault, retry_after, status_of};
use crate::native::Problem;

/// What a template can show. What does not apply to a page is empty.
#[derive(Default)]
pub(super) struct Facts {
    pub topic: String,
    pub endpoint: String,
    /// When the lease ends, in words.
    pub expires: String,
    /// Notifications are encrypted, and a person reads them on the reading page.
    pub read_in_browser: bool,
    pub key: String,
    pub kid: String,
    pub jwe: String,
    /// The status of a link that cannot be used, and why.
    pub status: u16,
    pub detail: String,
}

impl Facts {
    pub fn of(subscription: &Subscription) -> Self {
        let expires = subscription
            .expires_at()
            .map(|time| time.to_datetime().format("%-d %B %Y at %H:%M UTC").to_string());
        Self {
            topic: subscription.topic.to_string(),
            endpoint: subscription
                .endpoint
                .as_ref()
                .map(|endpoint| endpoint.as_str().into())
                .unwrap_or_default(),
            expires: expires.unwrap_or_default(),
            read_in_browser: super::is_read_in_browser(subscription),
            ..Self::default()
        }
    }
}

macro_rules! pages {
    ($($page:ident = $path:literal,)+) => {
        #[derive(Clone, Copy)]
        pub(super) enum Page {
            $($page,)+
        }

        impl Page {
            fn fill(self, facts: &Facts, nonce: &str) -> askama::Result<String> {
                match self {
                    $(Self::$page => {
                        #[derive(Template)]
                        #[template(path = $path)]
                        struct Filled<'a> {
                            facts: &'a Facts,
                            nonce: &'a str,
                        }
                        // Lets a template say `topic` for `facts.topic`.
                        impl std::ops::Deref for Filled<'_> {
                            type Target = Facts;

                            fn deref(&self) -> &Facts {
                                self.facts
                            }
                        }
                        Filled { facts, nonce }.render()
                    })+
                }
            }
        }
    };
}

pages! {
    Confirm = "links/confirm.html",
    Confirmed = "links/confirmed.html",
    Renew = "links/renew.html",
    Renewed = "links/renewed.html",
    Unsubscribe = "links/unsubscribe.html",
    Unsubscribed = "links/unsubscribed.html",
    Read = "links/read.html",
    Problem = "links/problem.html",
}

impl Page {
    /// The page may run its own inline style and script, post to itself, and do nothing else.
    pub fn render(self, facts: &Facts) -> Response {
        let nonce = random_token(24);
        let policy = format!(
            "default-src 'none'; style-src 'nonce-{nonce}'; script-src 'nonce-{nonce}'; img-src data:; \
             form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
        );
        match self.fill(facts, &nonce) {
            Ok(html) => ([(CONTENT_SECURITY_POLICY, policy)], Html(html)).into_response(),
            Err(cause) => Problem::from(Code::Internal.because("The page cannot be shown.").caused_by(cause))
                .into_response(),
        }
    }
}

pub(super) fn problem(error: &Error) -> Response {
    let status = status_of(error.code.class());
    // The broker's own words for this one are meant for a developer.
    let detail = if error.code == Code::Expired { "Its subscription has ended." } else { &error.detail };
    let page =
        Page::Problem.render(&Facts { status: status.as_u16(), detail: detail.into(), ..Facts::default() });
    (status, Fault::of(error), retry_after(error).map(|wait| [(RETRY_AFTER, wait)]), page).into_response()
}
