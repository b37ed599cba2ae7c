//! KakaoCloud's Pub/Sub API, under `/v1/domains`.

mod config;
mod consume;
mod error;
mod page;
#[cfg(any(test, fuzzing))]
pub(crate) mod properties;
mod publish;
mod request;
mod subscriptions;
mod topics;
mod value;

use std::sync::Arc;

use axum::Router;
use axum::routing::{get, post};

use crate::http::App;

pub(crate) fn router() -> Router<Arc<App>> {
    let topic = get(topics::show).put(topics::create).patch(topics::update).delete(topics::delete);
    let subscription = get(subscriptions::show)
        .put(subscriptions::create)
        .patch(subscriptions::update)
        .delete(subscriptions::delete);
    let routes = [
        ("topics", get(topics::list)),
        ("topics/{name}", topic),
        ("topics/{name}/publish", post(publish::publish)),
        ("topics/{name}/subscriptions", get(subscriptions::list_of_topic)),
        ("subscriptions", get(subscriptions::list)),
        ("subscriptions/{name}", subscription),
        ("subscriptions/{name}/pull", post(consume::pull)),
        ("subscriptions/{name}/acknowledge", post(consume::acknowledge)),
        ("subscriptions/{name}/modifyAckDeadline", post(consume::modify_ack_deadline)),
        ("subscriptions/{name}/seek", post(subscriptions::seek)),
        ("subscriptions/{name}/export/start", post(subscriptions::start_export)),
        ("subscriptions/{name}/export/stop", post(subscriptions::stop_export)),
    ];
    let domains = routes.into_iter().fold(Router::new(), |router, (path, methods)| {
        router.route(
            &format!("/{{domain}}/projects/{{project}}/{path}"),
            methods.fallback(error::unknown_route),
        )
    });
    Router::new().nest("/v1/domains", domains.fallback(error::unknown_route))
}
