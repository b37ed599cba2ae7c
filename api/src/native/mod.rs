//! Belfry's own API, under `/api/v1`.

mod probes;
mod problem;

use std::sync::Arc;

use axum::Router;

pub(crate) use problem::{Problem, unknown_route};

use crate::App;

pub(crate) fn router() -> Router<Arc<App>> {
    Router::from(probes::routes()).method_not_allowed_fallback(problem::wrong_method)
}
