//! The list of APIs: their routes, and the state that they need.

use std::sync::Arc;

use axum::http::Extensions;
use axum::{Router, middleware};
use belfry_broker::Broker;
use belfry_config::Settings;
use belfry_delivery::Outbound;

use crate::dialect::dsps::{self, Dsps};
use crate::dialect::{kakao, kurrent, ringcentral, smn};
use crate::http::{self, App};
use crate::native;
use crate::web::{callbacks, console, links};

impl App {
    pub fn new(broker: Broker, outbound: Arc<Outbound>, settings: Settings, dsps: Dsps) -> Arc<Self> {
        let mut dialects = Extensions::new();
        dialects.insert(Arc::new(dsps));
        dialects.insert(Arc::new(ringcentral::Revocations::default()));
        Self::with_dialects(broker, outbound, settings, dialects)
    }
}

pub(crate) fn build(app: Arc<App>) -> Router {
    let native = native::router();
    let apis = [
        console::router(&app, native.clone()),
        // Belfry's own API, and the probes.
        native,
        // `/restapi`, `/ws` and the routes of PubNub.
        ringcentral::router(),
        // Huawei Cloud's and Open Telekom Cloud's Simple Message Notification.
        smn::router(),
        // Receipts and replies from SMS providers.
        callbacks::router(),
        // The pages behind links in email and SMS.
        links::router(),
        kakao::router(),
        // KurrentDB's persistent subscriptions.
        kurrent::router(),
        // DSPS's channels.
        dsps::router(),
    ];
    let served = match app.settings.role.serves() {
        true => apis.into_iter().fold(Router::new(), Router::merge),
        false => native::probes_only(),
    };
    // The test of access rights (`tests/clients/rights`) reads the list of routes from this log line.
    tracing::trace!(target: "belfry_api::routes", router = ?served, "serving");
    served
        .fallback(native::unknown_route)
        .layer(middleware::from_fn_with_state(app.clone(), http::observe))
        .with_state(app)
}
