//! The routes that a subscriber calls without credentials: confirm, unsubscribe, and the signing certificate.

use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE};
use axum::response::IntoResponse;
use belfry_broker::Code;
use belfry_delivery::format::smn::{FORMAT, certificate_file, subscription_urn};
use serde_json::json;

use super::call::{Query, reply};
use super::refusal::{Reason, Refusal, Result};
use super::subscriptions::has_endpoint;
use super::urn::{SubscriptionUrn, TopicUrn};
use crate::http::{App, RequestId};

const NO_STORE: [(axum::http::HeaderName, &str); 1] = [(CACHE_CONTROL, "no-store")];

pub(super) async fn confirm(
    State(app): State<Arc<App>>,
    id: RequestId,
    query: Query,
) -> Result<impl IntoResponse> {
    let token =
        query.get("token").ok_or_else(|| Reason::Token.because("Confirming requires the `token`."))?;
    let topic = query.get("topic_urn").map(TopicUrn::parse).transpose()?;
    let (subscription, _) = app.broker.open_link(token).await?;
    let agrees = subscription.format == FORMAT.name
        && topic
            .is_none_or(|urn| (&*urn.project, &*urn.name) == (&*subscription.project, &*subscription.topic))
        && query.get("endpoint").is_none_or(|endpoint| has_endpoint(&subscription, endpoint));
    Reason::Token.unless(agrees, "This token is for another subscription.")?;
    app.broker.confirm(token).await.map_err(Refusal::mapping(&[(Code::WrongState, Reason::Forbidden)]))?;
    let urn = subscription_urn(&app.settings.smn_region, &subscription);
    Ok((NO_STORE, reply(&id, StatusCode::OK, json!({"subscription_urn": urn}))))
}

pub(super) async fn unsubscribe(State(app): State<Arc<App>>, query: Query) -> Result<impl IntoResponse> {
    let SubscriptionUrn { topic, id } =
        SubscriptionUrn::parse(query.get("subscription_urn").unwrap_or_default())?;
    app.broker.unsubscribe_by_id(FORMAT, &topic.project, &topic.name, id).await?;
    Ok((NO_STORE, Json(json!({"message": "The subscription is cancelled."}))))
}

pub(super) async fn certificate(
    State(app): State<Arc<App>>,
    file: Result<Path<String>, PathRejection>,
) -> Result<impl IntoResponse> {
    let signer = app.outbound.signer().await?;
    let known = file.is_ok_and(|Path(file)| file == certificate_file(&app.settings.smn_region, signer));
    Reason::NotFound.unless(known, "There is no such certificate.")?;
    let headers = [(CONTENT_TYPE, "application/octet-stream"), (CACHE_CONTROL, "public, max-age=86400")];
    Ok((headers, signer.certificate.clone()))
}
