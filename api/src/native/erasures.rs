//! Erasing an address.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::Routes;
use super::extract::{Auth, Input};
use super::problem::Result;
use crate::http::App;

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(erase))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewErasure {
    /// An email address, a phone number or a URL, in any spelling.
    endpoint: String,
}

#[derive(Serialize, ToSchema)]
struct Erasure {
    /// How many subscriptions were deleted.
    count: u64,
}

/// Erase an address
///
/// Deletes its subscriptions in the project with their history, and takes it out of system events and
/// direct SMS. Its opt-outs stay, as digests. Requires an admin key for all topics, without a filter.
#[utoipa::path(post, path = "/api/v1/erasures", tag = "Subscriptions", request_body = NewErasure,
    responses((status = 200, description = "Erased", body = Erasure)))]
async fn erase(
    State(app): State<Arc<App>>,
    Auth(caller): Auth,
    Input(new): Input<NewErasure>,
) -> Result<Json<Erasure>> {
    Ok(Json(Erasure { count: app.broker.erase(&caller, &new.endpoint).await? }))
}
