//! The key that browsers subscribe to Web Push with.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::problem::Result;
use crate::http::App;

pub(super) fn routes() -> OpenApiRouter<Arc<App>> {
    OpenApiRouter::new().routes(routes!(vapid_key))
}

#[derive(Serialize, ToSchema)]
struct VapidKey {
    /// The `applicationServerKey` for `pushManager.subscribe`: a P-256 point in base64url.
    public_key: String,
}

/// Read the public key for Web Push
///
/// It is made on first use, and never changes.
#[utoipa::path(get, path = "/api/v1/webpush/key", tag = "Subscriptions", security(()),
    responses((status = 200, description = "The key", body = VapidKey)))]
async fn vapid_key(State(app): State<Arc<App>>) -> Result<Json<VapidKey>> {
    Ok(Json(VapidKey { public_key: app.outbound.vapid().await?.public_key().into() }))
}
