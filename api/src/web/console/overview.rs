//! The first page: counters for the charts, the providers, and the subscriptions that need attention.

use std::cmp::Reverse;
use std::sync::{Arc, LazyLock};

use belfry_broker::{
    DeadLetters, ListOrder, State, Subscription, SubscriptionQuery, Timestamp, random_token,
};
use belfry_delivery::{BreakerState, ProviderStatus};
use serde_json::{Value, json};

use super::api::{Api, Result};
use super::subscriptions::rows;

/// Reading a subscription's progress may cost a query, so only this many are examined.
const MAX_EXAMINED: usize = 500;
const MAX_SHOWN: usize = 20;

/// Identifies this process, so the charts can tell its counters from another node's, and from its own
/// before a restart.
static PROCESS: LazyLock<String> = LazyLock::new(|| random_token(12));

/// A node's own counters cover every project, so only the root key gets them.
pub(super) async fn counters(api: &Api<'_>) -> Result<Value> {
    let topics = api.app.broker.topics(api.caller).await?;
    let mut counters = json!({
        "process": *PROCESS,
        "time": Timestamp::now().micros() / 1000,
        "topics": topics.len(),
        "published": topics.iter().map(|topic| topic.bounds().head).sum::<u64>(),
    });
    if api.caller.is_root() {
        let metrics = &api.app.outbound.metrics;
        counters["delivered"] = metrics.delivered.get().into();
        counters["failed"] = metrics.failed.get().into();
        counters["latency"] = (metrics.latency_micros.get() / 1000).into();
        counters["backlog"] = api.app.broker.total_backlog().into();
    }
    Ok(counters)
}

/// Providers are shared by all projects, so only the root key sees them.
fn providers(api: &Api<'_>) -> Vec<Value> {
    let row = |provider: ProviderStatus| {
        let (state, badge) = match provider.breaker {
            BreakerState::Closed => ("sending", "active"),
            BreakerState::HalfOpen => ("probing", "pending"),
            _ => ("stopped", "suspended"),
        };
        json!({
            "name": provider.name,
            "transport": provider.transport.spec().label,
            "state": state,
            "badge": badge,
            "error": provider.error,
            "waiting": provider.queue_length,
            "in_flight": provider.in_flight,
            "rate": format!("{:.1}", provider.rate),
            "limit": provider.rate_limit.map(|limit| ((limit * 1000.0).round() / 1000.0).to_string()),
        })
    };
    if api.caller.is_root() {
        api.app.outbound.providers().into_iter().map(row).collect()
    } else {
        Vec::new()
    }
}

async fn count(api: &Api<'_>, state: Option<State>) -> Result<usize> {
    let mut query = SubscriptionQuery::default();
    query.state = state;
    Ok(api.app.broker.count_subscriptions(api.caller, query).await?.into_values().sum())
}

async fn newest(api: &Api<'_>, state: Option<State>, most: usize) -> Result<Vec<Arc<Subscription>>> {
    let mut query = SubscriptionQuery::default();
    (query.state, query.order) = (state, ListOrder::NewestFirst(None));
    Ok(api.app.broker.subscription_page(api.caller, query, most, |_| true).await?)
}

/// Those that are failing or have dead letters.
async fn failing_among(api: &Api<'_>, all: &[Arc<Subscription>]) -> Result<Vec<Arc<Subscription>>> {
    let (broker, any, mut failing) = (&api.app.broker, DeadLetters::default(), Vec::new());
    for (subscription, status) in all.iter().zip(broker.statuses(all).await?) {
        if status.failing_since.is_some()
            || (status.retrying > 0 && subscription.transport.is_push())
            || (status.next_dead_letter > 0
                && broker.count_dead_letters(api.caller, subscription.id, &any).await? > 0)
        {
            failing.push(subscription.clone());
        }
    }
    Ok(failing)
}

pub(super) async fn page_data(api: &Api<'_>) -> Result<Value> {
    let (counters, total) = (counters(api).await?, count(api, None).await?);
    let mut inactive = [0; 5];
    let states = [State::Pending, State::Paused, State::Suspended, State::Cancelled, State::Expired];
    for (counted, state) in inactive.iter_mut().zip(states) {
        *counted = count(api, Some(state)).await?;
    }
    // Only the inactive ones have an index.
    let (active, [pending, paused, suspended, ..]) = (total.saturating_sub(inactive.iter().sum()), inactive);
    let states = [
        (State::Active, active),
        (State::Pending, pending),
        (State::Paused, paused),
        (State::Suspended, suspended),
    ];

    let mut examined = newest(api, None, MAX_EXAMINED).await?;
    examined.retain(|subscription| matches!(subscription.state(), State::Active | State::Paused));
    let mut unhealthy = failing_among(api, &examined).await?;
    let more = (unhealthy.len() + suspended).saturating_sub(MAX_SHOWN);
    unhealthy.extend(newest(api, Some(State::Suspended), MAX_SHOWN).await?);
    unhealthy.sort_unstable_by_key(|subscription| Reverse((subscription.created_at, subscription.id)));
    unhealthy.dedup_by_key(|subscription| subscription.id);
    unhealthy.truncate(MAX_SHOWN);
    let shown = rows(api, &unhealthy).await?;
    Ok(json!({
        "counters": counters,
        "providers": providers(api),
        "total": total,
        "states": states.map(|(state, count)| json!({"state": state, "count": count})),
        "subscriptions": shown,
        "more": more,
        "examined": (total > MAX_EXAMINED && active + paused > examined.len()).then_some(MAX_EXAMINED),
    }))
}
