//! The API of Simple Message Notification (Huawei Cloud, Open Telekom Cloud), version 2.

mod add;
mod call;
mod endpoint;
mod filters;
mod links;
#[cfg(any(test, fuzzing))]
pub(crate) mod properties;
mod publish;
mod refusal;
mod search;
mod signature;
mod subscriptions;
mod tags;
mod templates;
mod topics;
mod urn;
mod versions;

use std::sync::Arc;

use axum::routing::{any, delete, get, post, put};
use axum::{Router, middleware};
use belfry_delivery::format::smn::{CONFIRM_PATH, UNSUBSCRIBE_PATH};

use self::refusal::{unknown_route, wrong_method};
use crate::http::App;

pub(crate) fn router() -> Router<Arc<App>> {
    // A link checker's HEAD request must not confirm or unsubscribe, as GET does.
    let confirm = get(links::confirm).head(wrong_method);
    let unsubscribe = get(links::unsubscribe).head(wrong_method);
    Router::new()
        .route("/", get(versions::list))
        .route("/v2", get(versions::show))
        .route("/v2/", get(versions::show))
        .route(CONFIRM_PATH, confirm.clone())
        .route("/v2/notifications/subscriptions/subscribe", confirm)
        .route(UNSUBSCRIBE_PATH, unsubscribe.clone())
        .route("/v2/notifications/subscriptions/unsubscribe", unsubscribe)
        .route("/smn/{file}", get(links::certificate))
        .route("/v2/notifications/certifications/download/{file}", get(links::certificate))
        .nest("/v2/{project}/notifications", notifications())
        .nest("/v2/{project}/smn_topic", topic_tags())
        .method_not_allowed_fallback(wrong_method)
        .layer(middleware::map_response(refusal::add_error_body))
}

fn notifications() -> Router<Arc<App>> {
    let of_many = get(subscriptions::list).delete(subscriptions::delete_many);
    Router::new()
        .route("/topics", get(topics::list).post(topics::create))
        .route("/topics/{topic}", get(topics::show).put(topics::update).delete(topics::delete))
        .route("/topics/{topic}/attributes", get(topics::attributes).delete(topics::clear_attribute))
        .route(
            "/topics/{topic}/attributes/{name}",
            put(topics::set_attribute).delete(topics::clear_attribute),
        )
        .route("/topics/{topic}/publish", post(publish::publish))
        .route("/topics/{topic}/subscriptions", of_many.clone().post(add::add))
        .route(
            "/topics/{topic}/subscriptions/{subscription}",
            put(subscriptions::update).delete(subscriptions::delete),
        )
        .route("/subscriptions", of_many)
        .route("/subscriptions/{subscription}", delete(subscriptions::delete))
        .route("/subscriptions/filter_polices", post(filters::set).put(filters::set).delete(filters::clear))
        .route("/message_template", get(templates::list).post(templates::create))
        .route(
            "/message_template/{id}",
            get(templates::show).put(templates::update).delete(templates::delete),
        )
        .route("/sms", post(publish::direct_sms))
        .route("/{*rest}", any(unknown_route))
}

fn topic_tags() -> Router<Arc<App>> {
    Router::new()
        .route("/tags", get(search::project_tags))
        .route("/resource_instances/action", post(search::search))
        .route("/{id}/tags", get(tags::list).post(tags::add))
        .route("/{id}/tags/action", post(tags::act).delete(tags::delete))
        .route("/{id}/tags/{key}", delete(tags::delete))
}
