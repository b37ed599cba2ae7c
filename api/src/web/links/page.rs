//! Rendering the templates under `templates/links`, or the operator's replacements for them. The
//! templates hold all the wording and styling.

use axum::http::header::{CONTENT_SECURITY_POLICY, RETRY_AFTER};
use axum::response::{Html, IntoResponse, Response};
use belfry_broker::{Code, Error, random_token};
use belfry_delivery::templates::{Facts, Source};

use crate::http::{App, Fault, retry_after, status_of};
use crate::native::Problem;

macro_rules! pages {
    ($($page:ident = $path:literal,)+ ; $($part:literal,)+) => {
        #[derive(Clone, Copy)]
        pub(super) enum Page {
            $($page,)+
        }

        /// The built-in templates of the pages, and of the parts that they share.
        pub const PAGE_TEMPLATES: &[Source] = &[
            $(($path, include_str!(concat!("../../../templates/", $path))),)+
            $(($part, include_str!(concat!("../../../templates/", $part))),)+
        ];

        impl Page {
            fn template(self) -> &'static str {
                match self {
                    $(Self::$page => $path,)+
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
    ;
    "links/layout.html",
    "links/style.css",
    "links/script.js",
}

impl Page {
    /// The page may run its own inline style and script, post to itself, and do nothing else.
    pub fn render(self, app: &App, facts: Facts) -> Response {
        let nonce = random_token(24);
        let policy = format!(
            "default-src 'none'; style-src 'nonce-{nonce}'; script-src 'nonce-{nonce}'; img-src data:; \
             form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
        );
        match app.outbound.templates.render(self.template(), &Facts { nonce, ..facts }) {
            Ok(html) => ([(CONTENT_SECURITY_POLICY, policy)], Html(html)).into_response(),
            Err(cause) => Problem::from(Code::Internal.because("The page cannot be shown.").caused_by(cause))
                .into_response(),
        }
    }
}

pub(super) fn problem(app: &App, error: &Error) -> Response {
    let status = status_of(error.code.class());
    // The broker's text for this error is written for developers.
    let detail = if error.code == Code::Expired { "Its subscription has ended." } else { &error.detail };
    let page = Page::Problem
        .render(app, Facts { status: status.as_u16(), detail: detail.into(), ..Facts::default() });
    (status, Fault::of(error), retry_after(error).map(|wait| [(RETRY_AFTER, wait)]), page).into_response()
}
