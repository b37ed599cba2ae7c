//! RingCentral's Subscription API: OAuth, subscriptions, the WebSocket gateway and PubNub's routes.

mod encryption;
mod error;
mod filters;
mod gateway;
mod handshake;
mod login;
mod oauth;
#[cfg(any(test, fuzzing))]
pub(crate) mod properties;
mod pubnub;
mod reply;
mod resource;
mod rest;
mod subscriptions;

use std::sync::Arc;

use axum::Router;
use axum::routing::{any, get};

pub(crate) use self::login::Revocations;
use crate::http::App;

pub(crate) fn router() -> Router<Arc<App>> {
    Router::new()
        .route("/restapi/{*path}", any(rest::serve))
        .route("/ws", get(gateway::open))
        .merge(pubnub::router())
}
