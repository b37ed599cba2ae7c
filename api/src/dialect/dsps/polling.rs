//! Polling subscribers.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use belfry_broker::{
    Code, Error, Identity, Mode, NewSubscription, Peeked, Start, Subscription, Transport, Update,
};
use belfry_delivery::format::dsps::{POLLING, members};
use serde_json::{Value, json};

use super::access::Visit;
use super::error::{Refusal, Result};
use super::{duration, webhooks};

const DEFAULT_MAX: usize = 64;

pub(super) async fn subscribe(visit: Visit) -> Result<Json<Value>> {
    let (broker, policy) = (&visit.app.broker, visit.policy());
    let expiry = policy.expiry();
    let new = NewSubscription {
        transport: Transport::Pull,
        format: POLLING,
        identity: Identity::NameInTopic(visit.id.clone()),
        mode: Mode::Upsert,
        start: Start::Now,
        missing: policy.create_topic(),
        quota: None,
        update: Update::new(move |settings| {
            settings.idle_expiry = Some(expiry);
            Ok(())
        }),
    };
    broker.subscribe(&visit.caller, &visit.channel, new).await.map_err(|error| match error.code {
        Code::InvalidValue => Refusal::UnfitChannel(error.detail),
        _ => error.into(),
    })?;
    webhooks::provide(broker, &visit.channel, &policy).await?;
    Ok(names(&visit))
}

pub(super) async fn unsubscribe(visit: Visit) -> Result<Json<Value>> {
    let deleted = async { visit.app.broker.delete_subscription(&visit.caller, find(&visit).await?.id).await };
    match deleted.await {
        Err(error) if error.code != Code::SubscriptionNotFound => Err(error.into()),
        _ => Ok(names(&visit)),
    }
}

pub(super) async fn poll(visit: Visit) -> Result<impl IntoResponse> {
    let timeout = visit.query("timeout").map_or(Some(Duration::ZERO), |text| duration::parse(&text));
    let timeout = timeout.ok_or(Refusal::Invalid("timeout"))?.min(visit.app.settings.dsps_max_timeout);
    let most = visit.query("max").map_or(Some(DEFAULT_MAX), |text| text.parse().ok());
    let most = most.filter(|most| *most > 0).ok_or(Refusal::Invalid("max"))?;
    let id = find(&visit).await?.id;
    let peeked = visit.app.broker.peek(&visit.caller, id, most, timeout).await?;
    Ok(([(CONTENT_TYPE, "application/json")], page(&visit.channel, &peeked)))
}

pub(super) async fn ack(visit: Visit) -> Result<StatusCode> {
    let handle = visit.query("ackHandle").ok_or(Refusal::Missing("ackHandle"))?;
    let subscriber = find(&visit).await?;
    let position = subscriber.parse_handle(&handle).ok_or(Refusal::MalformedHandle)?;
    visit.app.broker.ack_through(&visit.caller, subscriber.id, position).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn find(visit: &Visit) -> Result<Arc<Subscription>, Error> {
    visit.app.broker.subscription_named(&visit.caller, POLLING.name, Some(&visit.channel), &visit.id).await
}

fn names(visit: &Visit) -> Json<Value> {
    Json(json!({"channelID": &*visit.channel, "subscriberID": visit.id}))
}

/// Spliced together, so that content arrives byte for byte. Ids and handles need no escaping.
fn page(channel: &str, Peeked { subscription, messages, more }: &Peeked) -> Vec<u8> {
    let mut page = format!(r#"{{"channelID":"{channel}","messages":["#).into_bytes();
    for (index, message) in messages.iter().enumerate() {
        page.extend_from_slice(if index == 0 { b"{" } else { b",{" });
        page.extend_from_slice(&members(message));
        page.push(b'}');
    }
    page.push(b']');
    if let Some(last) = messages.last() {
        page.extend(format!(r#","ackHandle":"{}""#, subscription.spell_handle(last.position)).bytes());
    }
    page.extend(format!(r#","moreMessages":{more}}}"#).bytes());
    page
}
