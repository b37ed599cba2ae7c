//! The API of DSPS, the "Durable & Simple PubSub" server.
//!
//! A channel is a topic. A subscriber is a pull subscription that is read without leases and
//! acknowledged cumulatively. An outgoing webhook is a subscription that is defined in the settings.

mod access;
mod admin;
mod duration;
mod error;
mod jwt;
mod polling;
#[cfg(any(test, fuzzing))]
pub(crate) mod properties;
mod publish;
mod rules;
mod signature;
mod template;
mod webhooks;

use std::sync::Arc;

use axum::http::HeaderValue;
use axum::http::header::{CACHE_CONTROL, EXPIRES, PRAGMA, X_CONTENT_TYPE_OPTIONS, X_FRAME_OPTIONS};
use axum::response::Response;
use axum::routing::{delete, get, put};
use axum::{Router, middleware};
use belfry_broker::{Broker, Error};
use belfry_config::Settings;
use belfry_delivery::Outbound;

use self::rules::Rules;
use crate::http::App;

/// Sets the log level of a module. The empty name sets the default, for modules with no level of their own.
pub type SetLogLevel = Box<dyn Fn(&'static str, tracing::Level) -> Result<(), String> + Send + Sync>;

/// What this API needs besides the broker.
pub struct Dsps {
    rules: Rules,
    set_log_level: SetLogLevel,
}

impl Dsps {
    /// Checks the channel rules, and updates the outgoing webhooks of existing channels to match them.
    pub async fn start(
        broker: &Broker,
        outbound: &Outbound,
        settings: &Settings,
        set_log_level: SetLogLevel,
    ) -> Result<Self, Error> {
        let unusable = |problem| Error::invalid(format!("`dsps_channels` cannot be used: {problem}"));
        let rules = Rules::new(settings).map_err(unusable)?;
        rules.check_addresses(outbound).await.map_err(unusable)?;
        // A worker node may not have been given the rules, and would then suspend every webhook.
        if settings.role.serves() {
            webhooks::reconcile(broker, &rules).await?;
        }
        Ok(Self { rules, set_log_level })
    }
}

pub(crate) fn router() -> Router<Arc<App>> {
    Router::new()
        .route("/channel/{channelID}/message/{messageID}", put(publish::publish))
        .route(
            "/channel/{channelID}/subscription/polling/{subscriberID}",
            put(polling::subscribe).get(polling::poll).delete(polling::unsubscribe),
        )
        .route("/channel/{channelID}/subscription/polling/{subscriberID}/message", delete(polling::ack))
        .route("/probe/liveness", get(admin::probe))
        .route("/probe/readiness", get(admin::probe))
        .route("/admin/jwt/revoke", put(admin::revoke))
        .route("/admin/log/level", put(admin::set_log_level))
        .route_layer(middleware::map_response(add_headers))
}

async fn add_headers(mut response: Response) -> Response {
    for (name, value) in [
        (CACHE_CONTROL, "no-cache, no-store, max-age=0, must-revalidate"),
        (PRAGMA, "no-cache"),
        (EXPIRES, "0"),
        (X_FRAME_OPTIONS, "deny"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}
