//! Rendering the templates under `templates/console`. Each gets the visitor as `me`, and its own data
//! as `page`.

use askama::Template;
use axum::Extension;
use axum::http::header::CONTENT_SECURITY_POLICY;
use axum::response::{Html, IntoResponse, Response};
use belfry_broker::{Code, DEFAULT_PROJECT, random_token};
use serde_json::{Value, json};

use super::api::Refusal;
use super::assets::VERSION;
use super::show::Show;
use crate::http::App;
use crate::http::session::{SessionKind, Visitor};
use crate::native::Problem;

macro_rules! pages {
    ($($page:ident = $path:literal in $section:literal,)+) => {
        #[derive(Clone, Copy)]
        pub(super) enum Page {
            $($page,)+
        }

        impl Page {
            fn fill(self, me: &Value, page: &Value, nonce: &str) -> askama::Result<String> {
                match self {
                    $(Self::$page => {
                        #[derive(Template)]
                        #[template(path = $path)]
                        struct Filled<'a> {
                            me: &'a Value,
                            page: &'a Value,
                            nonce: &'a str,
                            section: &'a str,
                            version: u64,
                        }
                        Filled { me, page, nonce, section: $section, version: *VERSION }.render()
                    })+
                }
            }
        }
    };
}

pages! {
    SignIn = "console/sign-in.html" in "",
    Problem = "console/problem.html" in "",
    Secrets = "console/secrets.html" in "",
    Overview = "console/overview.html" in "overview",
    Topics = "console/topics.html" in "topics",
    Topic = "console/topic.html" in "topics",
    Message = "console/message.html" in "topics",
    Subscriptions = "console/subscriptions.html" in "subscriptions",
    Subscribe = "console/subscribe.html" in "subscriptions",
    Subscription = "console/subscription.html" in "subscriptions",
    Keys = "console/keys.html" in "keys",
    Templates = "console/templates.html" in "templates",
    Nodes = "console/nodes.html" in "nodes",
    Inbox = "console/inbox.html" in "inbox",
    Reference = "console/reference.html" in "reference",
}

impl Page {
    /// Scripts are allowed by nonce and not by origin, because other APIs on this origin serve
    /// publishers' bytes.
    pub fn render(self, me: &Value, page: &Value) -> Response {
        let nonce = random_token(24);
        let policy = format!(
            "default-src 'none'; script-src 'nonce-{nonce}'; style-src 'self'; img-src 'self'; \
             connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
        );
        match self.fill(me, page, &nonce) {
            Ok(html) => ([(CONTENT_SECURITY_POLICY, policy)], Html(html)).into_response(),
            Err(cause) => Problem::from(Code::Internal.because("The page cannot be shown.").caused_by(cause))
                .into_response(),
        }
    }
}

/// Builds the value that every template gets as `me`.
pub(super) fn describe(visitor: &Visitor, app: &App) -> Value {
    let key = visitor.caller.key();
    let sees_all = key.is_some_and(|key| {
        key.project == DEFAULT_PROJECT && key.rights.topics.is_none() && key.rights.filter.is_empty()
    });
    json!({
        "csrf": visitor.session.csrf,
        "expires_at": visitor.session.expires_at.to_string(),
        "project": visitor.caller.project(),
        "name": key.map(|key| key.rights.name.as_ref().unwrap_or(&key.owner)),
        "topics": key.map(|key| &key.rights.topics),
        "portal": visitor.kind == SessionKind::Portal,
        "admin": visitor.caller.is_admin(),
        "root": visitor.caller.is_root(),
        "may_subscribe": visitor.may_subscribe(),
        "inbox": visitor.caller.is_admin() && sees_all && app.outbound.transports.inbox.is_some(),
        "base": app.outbound.links.base(),
    })
}

pub(super) fn refusal(me: &Value, Refusal { status, detail, fault }: Refusal) -> Response {
    let title = match status.as_u16() {
        404 => "Not found",
        410 => "This has ended",
        _ => "That did not work",
    };
    let page = Page::Problem.render(me, &json!({"title": title, "detail": detail}));
    (status, fault.map(|fault| Extension(*fault)), page).into_response()
}
