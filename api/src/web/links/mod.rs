//! The pages behind the links in an email, an SMS or a webhook's confirmation request.
//!
//! Mail scanners fetch every link, so GET and HEAD change nothing. A page's button posts to the page's
//! own URL. Nothing redirects or names a path, so any proxy prefix works.

mod page;

use std::sync::Arc;

use axum::body::Body;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::header::{
    ACCEPT, ALLOW, CACHE_CONTROL, CONTENT_TYPE, REFERRER_POLICY, VARY, X_CONTENT_TYPE_OPTIONS,
};
use axum::http::{HeaderMap, HeaderName, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router, middleware};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use belfry_broker::{Code, Confirmed, Link, Result, State as SubscriptionState, Subscription};
use belfry_delivery::crypto::jwe::JweKey;
use belfry_delivery::format::envelope::Envelopes;
use belfry_delivery::templates::Facts;
use serde_json::json;

pub use self::page::PAGE_TEMPLATES;
use self::page::Page;
use crate::http::App;
use crate::native::Problem;

const HTML: &str = "text/html";
const JOSE: &str = "application/jose";
const MAX_FORM_BYTES: usize = 16 << 10;

type Token = Result<Path<String>, PathRejection>;

pub(crate) fn router() -> Router<Arc<App>> {
    let handlers = get(on_get).post(on_post).layer(middleware::map_response(keep_private));
    Router::new().route("/l/", handlers.clone()).route("/l/{*token}", handlers)
}

async fn on_get(State(app): State<Arc<App>>, token: Token, headers: HeaderMap) -> Response {
    let wants_jose = accepts(&headers, JOSE);
    match show(&app, trim_token(&token), wants_jose).await {
        Ok(response) => response,
        Err(error) if wants_jose => Problem::from(error).into_response(),
        Err(error) => page::problem(&app, &error),
    }
}

async fn show(app: &App, token: &str, wants_jose: bool) -> Result<Response> {
    let (subscription, link) = app.broker.open_link(token).await?;
    let page = match (link, subscription.state()) {
        (Link::Confirm { .. }, SubscriptionState::Active | SubscriptionState::Paused) => Page::Confirmed,
        (Link::Confirm { .. }, _) => Page::Confirm,
        (Link::Renew, _) => Page::Renew,
        (Link::Unsubscribe, SubscriptionState::Cancelled) => Page::Unsubscribed,
        (Link::Unsubscribe, _) => Page::Unsubscribe,
        (Link::Read { .. }, _) => return read(app, token, wants_jose).await,
    };
    Ok(page.render(app, Facts::of(&subscription)))
}

/// Without the key, the holder of the link learns nothing from it, not even the topic.
async fn read(app: &App, token: &str, wants_jose: bool) -> Result<Response> {
    let (subscription, message) = app.broker.read_by_link(token).await?;
    let jwe = Envelopes::of(&subscription).jwe(&message).ok_or_else(|| {
        Code::LinkExpired
            .because("The subscription is no longer encrypted, so its notifications cannot be read here.")
    })?;
    if wants_jose {
        return Ok(([(CONTENT_TYPE, JOSE)], jwe).into_response());
    }
    Ok(Page::Read.render(app, Facts { jwe, kid: kid_of(&subscription), ..Facts::default() }))
}

async fn on_post(State(app): State<Arc<App>>, token: Token, headers: HeaderMap, body: Body) -> Response {
    // The POST itself is the answer, whatever body a mailbox provider sends for a one-click
    // unsubscribe. The body is read only so that the connection can be reused.
    if let Err(error) = app.read_body(body, MAX_FORM_BYTES).await {
        return Problem::from(error).into_response();
    }
    let wants_html = accepts(&headers, HTML);
    match perform(&app, trim_token(&token), wants_html).await {
        Ok(response) => response,
        Err(error) if wants_html => page::problem(&app, &error),
        Err(error) => Problem::from(error).into_response(),
    }
}

async fn perform(app: &App, token: &str, wants_html: bool) -> Result<Response> {
    let broker = &app.broker;
    let (page, subscription, hands_over_key) = match broker.open_link(token).await?.1 {
        Link::Confirm { .. } => {
            let Confirmed { subscription, first } = broker.confirm(token).await?;
            // A program gets its key from whoever subscribed it. A person has no other way to get one.
            let hands_over_key = first && Facts::of(&subscription).read_in_browser;
            (Page::Confirmed, subscription, hands_over_key)
        }
        Link::Renew => (Page::Renewed, broker.renew_by_link(token).await?, false),
        Link::Unsubscribe => (Page::Unsubscribed, broker.unsubscribe(token).await?, false),
        Link::Read { .. } => {
            let detail = "A notification's link can only be read.".into();
            let problem = Problem::Http(StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed", detail);
            return Ok(([(ALLOW, "GET, HEAD")], problem).into_response());
        }
    };
    let mut facts = Facts::of(&subscription);
    let mut reply = json!({
        "subscription": subscription.id.to_string(),
        "topic": subscription.topic,
        "state": subscription.state(),
        "expires_at": subscription.expires_at().map(|time| time.to_string()),
    });
    if hands_over_key {
        facts.key = BASE64_URL_SAFE_NO_PAD.encode(subscription.secrets.encryption_key);
        facts.kid = kid_of(&subscription);
        reply["encryption_key"] = facts.key.as_str().into();
    }
    Ok(if wants_html { page.render(app, facts) } else { Json(reply).into_response() })
}

fn kid_of(subscription: &Subscription) -> String {
    JweKey::new(&subscription.secrets.encryption_key).kid().into()
}

/// The token, without trailing punctuation that a mail or SMS program mistook for part of the link.
fn trim_token(token: &Token) -> &str {
    token.as_ref().map_or("", |token| token.trim_end_matches(['.', ',', ')', '>', '/', ' ']))
}

fn accepts(headers: &HeaderMap, media_type: &str) -> bool {
    let mut ranges =
        headers.get_all(ACCEPT).iter().flat_map(|value| value.to_str().unwrap_or_default().split(','));
    ranges
        .any(|range| range.split(';').next().is_some_and(|name| name.trim().eq_ignore_ascii_case(media_type)))
}

/// Forbids caching, referrers and indexing, because the URL is a credential and a reply may hold a key.
async fn keep_private(response: Response) -> impl IntoResponse {
    let headers = [
        (CACHE_CONTROL, "no-store"),
        (REFERRER_POLICY, "no-referrer"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (HeaderName::from_static("x-robots-tag"), "noindex, nofollow"),
        (VARY, "accept"),
    ];
    (headers, response)
}
