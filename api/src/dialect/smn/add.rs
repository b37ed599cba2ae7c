//! Adding one subscription, or a batch of them.

use axum::response::Response;
use belfry_broker::{
    Code, Identity, Missing, Mode, NewSubscription, Start, State, TopicName, Transport, Update,
};
use belfry_delivery::format::smn::{FORMAT, subscription_urn};
use serde::Deserialize;
use serde_json::json;

use super::call::{Call, created_if};
use super::endpoint::{Input, Subscriber};
use super::refusal::{Reason, Refusal, Result};

const MAX_ADDED: usize = 50;

#[derive(Deserialize)]
struct Batch {
    subscriptions: Option<Vec<Input>>,
}

/// The subscriber at the top of the body comes first, and if it is refused, so is the request. The items of
/// a batch fail singly. The reply's `subscription_urn` is that of the first subscriber.
pub(super) async fn add(call: Call) -> Result<Response> {
    let (topic, top) = (call.topic_name()?, call.json::<Input>()?);
    let batch = call.json::<Batch>()?.subscriptions.unwrap_or_default();
    Reason::Subscription.unless(batch.len() <= MAX_ADDED, "A batch may add at most 50 subscriptions.")?;
    // Without an endpoint of their own, the members at the top can only be meant for the items.
    let is_subscriber = top.has_endpoint() || batch.is_empty();
    let items: Vec<_> =
        batch.into_iter().map(|item| if is_subscriber { item } else { item.or(&top) }.check()).collect();

    let mut first = None;
    if is_subscriber {
        let mut subscriber = top.check()?;
        let twin = items.iter().position(|item| item.as_ref().is_ok_and(|item| item.is_same(&subscriber)));
        if let Some(Ok(item)) = twin.map(|index| &items[index]) {
            subscriber.take_over(item);
        }
        first = Some((add_one(&call, &topic, &subscriber).await?, twin));
    }
    let mut added: Vec<_> = first.iter().map(|(added, _)| added.clone()).collect();
    let (id, mut results) = (call.id.as_str(), Vec::new());
    // They are added one at a time, so that they are listed in this order and the quota is exact.
    for (index, item) in items.into_iter().enumerate() {
        let outcome = match &first {
            Some((added, twin)) if *twin == Some(index) => Ok(added.clone()),
            _ => async { add_one(&call, &topic, &item?).await }.await,
        };
        results.push(match Refusal::of_item(outcome)? {
            Ok((urn, new)) => {
                added.push((urn.clone(), new));
                json!({"request_id": id, "http_code": created_if(new).as_u16(), "subscription_urn": urn})
            }
            Err(refusal) if matches!(refusal.reason, Reason::NoTopic | Reason::Forbidden) => {
                return Err(refusal);
            }
            Err(refusal) => json!({
                "request_id": id,
                "http_code": refusal.status(),
                "error_code": refusal.code(),
                "error_msg": refusal.message,
            }),
        });
    }
    let mut reply = json!({});
    if let Some((urn, _)) = added.first() {
        reply["subscription_urn"] = urn.as_str().into();
    }
    if !results.is_empty() {
        reply["subscriptions_result"] = results.into();
    }
    call.reply_created_if(added.iter().any(|(_, new)| *new), reply)
}

/// Returns the subscription's URN, and whether it is new.
async fn add_one(call: &Call, topic: &TopicName, subscriber: &Subscriber) -> Result<(String, bool)> {
    let broker = &call.app.broker;
    let update = Update::new(|settings| {
        subscriber.apply(settings);
        Ok(())
    });
    let new = NewSubscription {
        transport: subscriber.transport,
        format: FORMAT,
        identity: Identity::Endpoint,
        mode: Mode::Upsert,
        start: Start::Now,
        missing: Missing::Refuse,
        quota: Some(call.app.settings.smn_max_subscriptions),
        update: Update { endpoint: Some(subscriber.endpoint.as_str().into()), ..update },
    };
    let is_url = subscriber.transport == Transport::Webhook;
    let overrides = [
        (Code::QuotaExceeded, Reason::SubscriptionQuota),
        (Code::AlreadyExists, Reason::Subscription),
        (Code::InvalidValue, Reason::Subscription),
        (Code::EndpointForbidden, if is_url { Reason::InternalEndpoint } else { Reason::Endpoint }),
    ];
    let (subscription, new) =
        broker.subscribe(&call.caller, topic, new).await.map_err(Refusal::mapping(&overrides))?;
    // Subscribing again is SMN's only way to say that a suspended endpoint works again.
    if subscription.state() == State::Suspended {
        broker.resume(&call.caller, subscription.id).await?;
    }
    Ok((subscription_urn(call.region(), &subscription), new))
}
