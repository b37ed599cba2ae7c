//! Belfry's HTTP interfaces.
//!
//! Each API is a folder with its own paths, errors and authentication. It translates a request into
//! an operation of the broker, and holds no delivery logic. What they share is in [`http`].

mod app;
mod callbacks;
mod console;
mod dsps;
pub mod http;
mod kakao;
mod kurrent;
mod links;
mod metrics;
mod native;
#[cfg(any(test, fuzzing))]
pub mod properties;
mod ringcentral;
mod server;
mod session;
mod smn;

use std::sync::Arc;

use axum::{Router, middleware};

pub use app::App;
pub use dsps::{Dsps, SetLogLevel};
pub use links::PAGE_TEMPLATES;
pub use server::serve;

fn router(app: Arc<App>) -> Router {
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
    // The test of every route's rights reads them from here.
    tracing::trace!(target: "belfry_api::routes", router = ?served, "serving");
    served
        .fallback(native::unknown_route)
        .layer(middleware::from_fn_with_state(app.clone(), http::observe))
        .with_state(app)
}
