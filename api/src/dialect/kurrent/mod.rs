//! KurrentDB's HTTP API for persistent subscriptions, with the appends and reads that they need.
//!
//! A stream is a topic, an event is a message, a group is a pull subscription, and a parked event is a
//! dead letter. A category stream is an index of the category's topics.

mod append;
mod category;
mod config;
mod consume;
mod error;
mod event;
mod feed;
mod groups;
mod links;
mod media;
mod request;
mod statistics;
mod stop;
mod streams;
mod xml;

use std::sync::Arc;

use axum::extract::Path;
use axum::http::header::CACHE_CONTROL;
use axum::http::{HeaderValue, StatusCode};
use axum::response::Response;
use axum::routing::{get, post};
use axum::{Json, Router, middleware};
use belfry_broker::{Format, Missing, TopicSettings};
use serde_json::json;

use crate::http::App;

const FORMAT: Format = Format { name: "kurrent", carries_jwe: false };

pub(crate) fn router() -> Router<Arc<App>> {
    // Reading a group leases events, so a HEAD would take them and show nothing.
    let read = || get(consume::read).head(StatusCode::METHOD_NOT_ALLOWED);
    let list_restart = |request| statistics::of_stream(request, Path("restart".into()));
    let group = Router::new()
        .route("/", read().put(groups::create).post(groups::update).delete(groups::delete))
        .route("/{count}", read())
        .route("/info", get(statistics::of_group))
        .route("/ack", post(consume::ack))
        .route("/ack/{id}", post(consume::ack))
        .route("/nack", post(consume::nack))
        .route("/nack/{id}", post(consume::nack))
        .route("/replayParked", post(groups::replay_parked))
        .route("/truncateParked", post(groups::truncate_parked));
    Router::new()
        .nest("/subscriptions/{stream}/{group}", group)
        .route("/subscriptions", get(statistics::of_all))
        .route("/subscriptions/restart", post(groups::restart).get(list_restart))
        .route("/subscriptions/{stream}", get(statistics::of_stream))
        .route(
            "/subscriptions/viewparkedmessages/{stream}/{group}/{from}/{direction}/{count}",
            get(streams::parked),
        )
        .route("/streams/{stream}", post(append::append).get(streams::newest))
        .route("/streams/{stream}/incoming/{id}", post(append::append_with_id))
        .route("/streams/{stream}/{from}", get(streams::event))
        .route("/streams/{stream}/{from}/{direction}/{count}", get(streams::page))
        .route("/ping", get(async || Json(json!({"text": "Ping request successfully handled"}))))
        .route_layer(middleware::map_response(forbid_caching))
}

async fn forbid_caching(mut response: Response) -> Response {
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

/// A stream is created when it is first used, and keeps every event.
fn create_stream() -> Missing {
    Missing::Create(Box::new(TopicSettings { retention: None, ..TopicSettings::default() }))
}
