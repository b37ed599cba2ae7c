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

use super::access::ChannelRequest;
use super::duration;
use super::error::{Refusal, Result};
use super::webhooks::{self, IfRefused};

const DEFAULT_MAX: usize = 64;

pub(super) async fn subscribe(request: ChannelRequest) -> Result<Json<Value>> {
    let (broker, policy) = (&request.app.broker, request.policy());
    let expiry = policy.expiry();
    let new = NewSubscription {
        transport: Transport::Pull,
        format: POLLING,
        identity: Identity::NameInTopic(request.id.clone()),
        mode: Mode::Upsert,
        start: Start::Now,
        missing: policy.create_topic(),
        quota: None,
        update: Update::new(move |settings| {
            settings.idle_expiry = Some(expiry);
            Ok(())
        }),
    };
    broker.subscribe(&request.caller, &request.channel, new).await.map_err(|error| match error.code {
        Code::InvalidValue => Refusal::UnsupportedChannel(error.detail),
        _ => error.into(),
    })?;
    webhooks::ensure_exist(broker, &request.channel, &policy, IfRefused::GoOn).await?;
    Ok(names(&request))
}

pub(super) async fn unsubscribe(request: ChannelRequest) -> Result<Json<Value>> {
    let deleted =
        async { request.app.broker.delete_subscription(&request.caller, find(&request).await?.id).await };
    match deleted.await {
        Err(error) if error.code != Code::SubscriptionNotFound => Err(error.into()),
        _ => Ok(names(&request)),
    }
}

pub(super) async fn poll(request: ChannelRequest) -> Result<impl IntoResponse> {
    let timeout = request.query("timeout").map_or(Some(Duration::ZERO), |text| duration::parse(&text));
    let timeout = timeout.ok_or(Refusal::Invalid("timeout"))?.min(request.app.settings.dsps_max_timeout);
    let max = request.query("max").map_or(Some(DEFAULT_MAX), |text| text.parse().ok());
    let max = max.filter(|max| *max > 0).ok_or(Refusal::Invalid("max"))?;
    let id = find(&request).await?.id;
    let peeked = request.app.broker.peek(&request.caller, id, max, timeout).await?;
    Ok(([(CONTENT_TYPE, "application/json")], page(&request.channel, &peeked)))
}

pub(super) async fn ack(request: ChannelRequest) -> Result<StatusCode> {
    let handle = request.query("ackHandle").ok_or(Refusal::Missing("ackHandle"))?;
    let subscriber = find(&request).await?;
    let (broker, caller) = (&request.app.broker, &request.caller);
    if let Some(last) = subscriber.parse_message_handle(&handle) {
        broker.ack_through_message(caller, subscriber.id, last).await?;
    } else {
        // A handle of release 0.1.0 holds only a position.
        let position = subscriber.parse_handle(&handle).ok_or(Refusal::MalformedHandle)?;
        broker.ack_through(caller, subscriber.id, position).await?;
    }
    Ok(StatusCode::NO_CONTENT)
}

async fn find(request: &ChannelRequest) -> Result<Arc<Subscription>, Error> {
    request
        .app
        .broker
        .subscription_named(&request.caller, POLLING.name, Some(&request.channel), &request.id)
        .await
}

fn names(request: &ChannelRequest) -> Json<Value> {
    Json(json!({"channelID": &*request.channel, "subscriberID": request.id}))
}

/// The JSON is built by hand, so that content arrives byte for byte. Ids and handles need no escaping.
fn page(channel: &str, Peeked { subscription, messages, more }: &Peeked) -> Vec<u8> {
    let mut page = format!(r#"{{"channelID":"{channel}","messages":["#).into_bytes();
    for (index, message) in messages.iter().enumerate() {
        page.extend_from_slice(if index == 0 { b"{" } else { b",{" });
        page.extend_from_slice(&members(message));
        page.push(b'}');
    }
    page.push(b']');
    if let Some(last) = messages.last() {
        page.extend(format!(r#","ackHandle":"{}""#, subscription.spell_message_handle(last.id)).bytes());
    }
    page.extend(format!(r#","moreMessages":{more}}}"#).bytes());
    page
}
