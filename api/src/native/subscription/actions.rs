//! What an owner can do to a subscription, besides changing its settings.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use belfry_broker::{Error, Start, SubscriptionId};
use serde::Deserialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::show;
use super::view::{SecretsView, SubscriptionView, SubscriptionWithSecrets};
use crate::http::App;
use crate::native::Routes;
use crate::native::extract::{Auth, Input, NoFields, OptionalInput, Path};
use crate::native::problem::Result;
use crate::native::value::{Seconds, Time};

pub(super) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(get_secrets))
        .routes(routes!(rotate_secrets))
        .routes(routes!(renew))
        .routes(routes!(seek))
        .routes(routes!(request_confirmation))
        .routes(routes!(pause))
        .routes(routes!(resume))
        .routes(routes!(retry))
        .routes(routes!(send_test))
}

/// Defines a route that has no fields, and calls the broker's method of the same name.
macro_rules! plain_action {
    ($(#[doc = $doc:literal])+ $name:ident, $path:literal) => {
        $(#[doc = $doc])+
        #[utoipa::path(post, path = $path, tag = "Subscriptions",
            responses((status = 200, description = "The subscription", body = SubscriptionView)))]
        async fn $name(
            State(app): State<Arc<App>>,
            Auth(caller): Auth,
            Path(id): Path<SubscriptionId>,
            _: OptionalInput<NoFields>,
        ) -> Result<Json<SubscriptionView>> {
            show(&app, app.broker.$name(&caller, id).await?).await
        }
    };
}

plain_action!(
    /// Ask a pending or cancelled endpoint to confirm
    request_confirmation,
    "/api/v1/subscriptions/{subscription}/request-confirmation"
);
plain_action!(
    /// Pause a subscription, which keeps its position
    pause,
    "/api/v1/subscriptions/{subscription}/pause"
);
plain_action!(
    /// Resume a paused or suspended subscription
    resume,
    "/api/v1/subscriptions/{subscription}/resume"
);
plain_action!(
    /// Send now whatever waits for a retry
    ///
    /// The subscription must be active. Each of these sends counts as an attempt.
    retry,
    "/api/v1/subscriptions/{subscription}/retry"
);
plain_action!(
    /// Send a test message to an active subscription
    send_test,
    "/api/v1/subscriptions/{subscription}/test"
);

/// Get a subscription's secrets
#[utoipa::path(get, path = "/api/v1/subscriptions/{subscription}/secrets", tag = "Subscriptions",
    responses((status = 200, description = "Those that apply", body = SecretsView)))]
async fn get_secrets(
    State(app): State<Arc<App>>,
    Auth(caller): Auth,
    Path(id): Path<SubscriptionId>,
) -> Result<Json<SecretsView>> {
    let subscription = app.broker.subscription_with_secrets(&caller, id).await?;
    Ok(Json(SecretsView::of(&subscription)))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Rotation {
    /// How long the old signing secret signs beside the new. A day by default.
    overlap: Option<Seconds>,
}

/// Replace a subscription's secrets
///
/// The token and the encryption key are replaced at once.
#[utoipa::path(post, path = "/api/v1/subscriptions/{subscription}/rotate-secrets", tag = "Subscriptions",
    request_body = Option<Rotation>,
    responses((status = 200, description = "It, with its new secrets", body = SubscriptionWithSecrets)))]
async fn rotate_secrets(
    State(app): State<Arc<App>>,
    Auth(caller): Auth,
    Path(id): Path<SubscriptionId>,
    Input(rotation): OptionalInput<Rotation>,
) -> Result<Json<SubscriptionWithSecrets>> {
    let subscription = app.broker.rotate_secrets(&caller, id, rotation.overlap.map(Into::into)).await?;
    Ok(Json(SubscriptionWithSecrets::of(&app, &subscription).await?))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Renewal {
    /// The time until it expires. By default, its current `expires_in`, which a token cannot exceed.
    expires_in: Option<Seconds>,
}

/// Postpone a subscription's expiry
#[utoipa::path(post, path = "/api/v1/subscriptions/{subscription}/renew", tag = "Subscriptions",
    request_body = Option<Renewal>,
    responses((status = 200, description = "The subscription", body = SubscriptionView)))]
async fn renew(
    State(app): State<Arc<App>>,
    Auth(caller): Auth,
    Path(id): Path<SubscriptionId>,
    Input(renewal): OptionalInput<Renewal>,
) -> Result<Json<SubscriptionView>> {
    show(&app, app.broker.renew(&caller, id, renewal.expires_in.map(Into::into)).await?).await
}

/// One of the two.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Seek {
    position: Option<u64>,
    time: Option<Time>,
}

/// Move a subscription back or forward
///
/// The message at the position, or the first from the time on, comes next.
#[utoipa::path(post, path = "/api/v1/subscriptions/{subscription}/seek", tag = "Subscriptions",
    request_body = Seek,
    responses((status = 200, description = "The subscription", body = SubscriptionView)))]
async fn seek(
    State(app): State<Arc<App>>,
    Auth(caller): Auth,
    Path(id): Path<SubscriptionId>,
    Input(seek): Input<Seek>,
) -> Result<Json<SubscriptionView>> {
    let to = match (seek.position, seek.time) {
        (Some(position), None) => Start::Position(position),
        (None, Some(time)) => Start::Time(time.0),
        _ => return Err(Error::invalid("Give either `position` or `time`.").into()),
    };
    show(&app, app.broker.seek(&caller, id, to).await?).await
}
