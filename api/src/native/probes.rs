//! Health checks and metrics, for orchestrators and Prometheus.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use belfry_broker::{Code, Error, same_secret};
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::Routes;
use super::problem::Result;
use crate::http::{App, Client, bearer};

const OPENMETRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const READY_TIMEOUT: Duration = Duration::from_secs(3);

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(health)).routes(routes!(readiness)).routes(routes!(metrics))
}

#[derive(Serialize, ToSchema)]
struct Health {
    status: &'static str,
}

/// Check that the process is alive
#[utoipa::path(get, path = "/healthz", tag = "Server", security(()),
    responses((status = 200, description = "Alive", body = Health)))]
async fn health() -> Json<Health> {
    Json(Health { status: "ok" })
}

/// Check that the database answers and the server is not stopping
#[utoipa::path(get, path = "/readyz", tag = "Server", security(()),
    responses((status = 200, description = "Ready", body = Health)))]
async fn readiness(State(app): State<Arc<App>>) -> Result<Json<Health>> {
    let checked = tokio::time::timeout(READY_TIMEOUT, app.broker.check_ready()).await;
    checked.map_err(|_| Error::unavailable("The database does not answer."))??;
    Ok(health().await)
}

/// Read the metrics
///
/// Requires the root key, or the token in the `metrics_token` setting.
#[utoipa::path(get, path = "/metrics", tag = "Server", responses(
    (status = 200, description = "For Prometheus", body = String, content_type = "application/openmetrics-text")))]
async fn metrics(
    State(app): State<Arc<App>>,
    client: Client,
    headers: HeaderMap,
) -> Result<impl IntoResponse> {
    const NEEDED: &str = "Send the root key or the metrics token as `Authorization: Bearer`.";
    let token = bearer(&headers).ok_or_else(|| Code::Unauthenticated.because(NEEDED))?;
    let own = app.settings.metrics_token.as_ref();
    if !own.is_some_and(|own| same_secret(own.expose().as_bytes(), token.as_bytes()))
        && !app.authenticate(client, token).await?.is_root()
    {
        return Err(Code::Forbidden.because(NEEDED).into());
    }
    let text = (app.metrics.render(&app.broker).await)
        .map_err(|cause| Code::Internal.because("The metrics cannot be written.").caused_by(cause))?;
    Ok(([(CONTENT_TYPE, OPENMETRICS)], text))
}
