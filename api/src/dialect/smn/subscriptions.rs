//! Listing, changing and deleting subscriptions. This API sees only those in SMN's format.

use std::sync::Arc;

use axum::Json;
use axum::response::Response;
use belfry_broker::{Role, State, Subscription, SubscriptionQuery, Update};
use belfry_delivery::format::smn::{FORMAT, protocol, subscription_urn, topic_urn};
use serde::Deserialize;
use serde_json::{Value, json};

use super::call::Call;
use super::endpoint::{check_remark, parse_protocol, same_endpoint};
use super::filters;
use super::refusal::{Reason, Refusal, Result};
use super::urn::SubscriptionUrn;

const MAX_NAMED: usize = 100;

fn status(subscription: &Subscription) -> u8 {
    match subscription.state() {
        State::Pending => 0,
        State::Active | State::Paused | State::Suspended => 1,
        State::Cancelled => 3,
        State::Expired => 4,
    }
}

fn describe(call: &Call, subscription: &Subscription) -> Value {
    json!({
        "topic_urn": topic_urn(call.region(), &subscription.project, &subscription.topic),
        "subscription_urn": subscription_urn(call.region(), subscription),
        "protocol": protocol(subscription),
        "endpoint": subscription.endpoint.as_ref().map(|endpoint| endpoint.as_str()),
        "remark": subscription.settings.description,
        "owner": subscription.project,
        "status": status(subscription),
        "filter_polices": filters::describe(&subscription.settings.filter),
    })
}

/// Lists the subscriptions of the topic in the path, or else of the whole project.
pub(super) async fn list(call: Call) -> Result<Response> {
    let query = &call.query;
    query.get("protocol").map(parse_protocol).transpose()?;
    let wanted = query.get("status").map(|status| {
        let status = status.parse::<u8>().ok().filter(|status| *status <= 4);
        status.ok_or_else(|| Reason::Status.because("`status` must be 0 to 4."))
    });
    let wanted = wanted.transpose()?;
    let topic = call.segment("topic").map(|_| call.topic_name()).transpose()?;
    let mut ours = SubscriptionQuery::default();
    (ours.topic, ours.format) = (topic.as_ref(), Some(FORMAT.name));
    ours.state = match wanted {
        Some(0) => Some(State::Pending),
        Some(3) => Some(State::Cancelled),
        _ => None,
    };
    // The reply has the total. Where the database cannot count that, the whole list is read, but only the
    // page is kept.
    let can_count = wanted.is_some() == ours.state.is_some()
        && ["protocol", "endpoint", "fuzzy_remark"].iter().all(|name| query.get(name).is_none());
    let (range, mut count) = (query.page_range(), 0);
    let on_page = |subscription: &Subscription| {
        let matches = query.is("protocol", protocol(subscription))
            && wanted.is_none_or(|wanted| wanted == status(subscription))
            && query.get("endpoint").is_none_or(|endpoint| has_endpoint(subscription, endpoint))
            && query.is_in("fuzzy_remark", &subscription.settings.description);
        count += usize::from(matches);
        matches && range.as_ref().is_ok_and(|range| range.contains(&(count - 1)))
    };
    let most = if can_count { range.as_ref().map_or(0, |range| range.len()) } else { usize::MAX };
    let page = call.app.broker.subscription_page(&call.caller, ours, most, on_page).await?;
    range?;
    if page.len() == most {
        count = call.app.broker.count_subscriptions(&call.caller, ours).await?.into_values().sum();
    }
    let page: Vec<_> = page.iter().map(|subscription| describe(&call, subscription)).collect();
    call.reply(json!({"subscription_count": count, "subscriptions": page}))
}

/// Whether `text` is the subscription's endpoint, in any equivalent form.
pub(super) fn has_endpoint(subscription: &Subscription, text: &str) -> bool {
    let input = belfry_broker::Endpoint::parse(subscription.transport, text).ok();
    subscription.endpoint.as_ref().is_some_and(|own| {
        own.as_str() == text || input.is_some_and(|input| same_endpoint(subscription.transport, &input, own))
    })
}

/// Finds the subscription that a URN names. If the path names a topic, the subscription must belong to it.
pub(super) async fn find(call: &Call, urn: &str) -> Result<Arc<Subscription>> {
    call.caller.require(Role::Subscribe)?;
    let SubscriptionUrn { topic, id } = SubscriptionUrn::parse(urn)?;
    let in_path = call.segment("topic").map(|_| call.topic_name()).transpose()?;
    let subscription = call.app.broker.subscription(&call.caller, id).await?;
    let named = subscription.format == FORMAT.name
        && (&*subscription.project, &*subscription.topic) == (&*topic.project, &*topic.name)
        && topic.project == call.caller.project()
        && in_path.is_none_or(|name| name == topic.name);
    Reason::NoSubscription.unless(named, "There is no such subscription.")?;
    Ok(subscription)
}

/// Checks the role and the count for a call that names many subscriptions, before any is looked up.
pub(super) fn check_many(call: &Call, count: usize) -> Result<()> {
    call.caller.require(Role::Subscribe)?;
    Reason::BadRequest.unless((1..=MAX_NAMED).contains(&count), "One call must name 1 to 100 subscriptions.")
}

pub(super) async fn update(call: Call) -> Result<Response> {
    #[derive(Deserialize)]
    struct Input {
        remark: Option<String>,
    }
    let subscription = find(&call, call.segment("subscription").unwrap_or_default()).await?;
    if let Some(remark) = call.json::<Input>()?.remark {
        check_remark(&remark)?;
        let update = Update::new(move |settings| {
            settings.description.clone_from(&remark);
            Ok(())
        });
        call.app.broker.update_subscription(&call.caller, subscription.id, update).await?;
    }
    call.reply(json!({"subscription_urn": subscription_urn(call.region(), &subscription)}))
}

async fn delete_one(call: &Call, urn: &str) -> Result<()> {
    let id = find(call, urn).await?.id;
    call.app.broker.delete_subscription(&call.caller, id).await?;
    Ok(())
}

pub(super) async fn delete(call: Call) -> Result<Response> {
    delete_one(&call, call.segment("subscription").unwrap_or_default()).await?;
    call.reply(json!({}))
}

pub(super) async fn delete_many(call: Call) -> Result<Json<Value>> {
    #[derive(Deserialize)]
    struct Named {
        subscription_urn: String,
    }
    #[derive(Deserialize)]
    struct Input {
        subscription_urns: Vec<Named>,
    }
    let Input { subscription_urns } = call.json()?;
    check_many(&call, subscription_urns.len())?;
    let (id, mut results) = (call.id.as_str(), Vec::new());
    for Named { subscription_urn } in subscription_urns {
        results.push(match Refusal::of_item(delete_one(&call, &subscription_urn).await)? {
            Ok(()) => json!({"request_id": id, "http_code": 200}),
            Err(refusal) => json!({
                "request_id": id,
                "http_code": refusal.status(),
                "code": refusal.code(),
                "message": refusal.message,
            }),
        });
    }
    Ok(Json(json!({"subscriptions_result": results})))
}
