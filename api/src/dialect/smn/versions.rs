//! The API's versions.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::http::header::{ACCEPT, VARY};
use axum::response::{IntoResponse, Redirect, Response};
use serde_json::{Value, json};

use crate::http::App;

/// A browser that opens the root is looking for the console.
pub(super) async fn list(State(app): State<Arc<App>>, headers: HeaderMap) -> Response {
    let accepted = headers.get_all(ACCEPT).iter().filter_map(|value| value.to_str().ok());
    let mut types = accepted.flat_map(|line| line.split(',')).filter_map(|range| range.split(';').next());
    let vary = [(VARY, "accept")];
    if types.any(|kind| kind.trim().eq_ignore_ascii_case("text/html")) {
        return (vary, Redirect::to("console")).into_response();
    }
    (vary, Json(json!({"versions": [version(&app)]}))).into_response()
}

pub(super) async fn show(State(app): State<Arc<App>>) -> Json<Value> {
    Json(json!({"version": version(&app)}))
}

fn version(app: &App) -> Value {
    json!({
        "id": "v2",
        "status": "CURRENT",
        "version": "",
        "min_version": "",
        "updated": "2018-09-19T00:00:00Z",
        "links": [{"rel": "self", "href": format!("{}/v2", app.outbound.links.base())}],
    })
}
