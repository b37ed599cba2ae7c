//! Pull consumers: leasing messages, and then acknowledging, refusing or extending them.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::response::Response;
use belfry_broker::{Action, Caller, Error, SubscriptionId};
use belfry_delivery::format::envelope::Envelopes;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::Routes;
use super::envelope::{AnyEnvelope, items_reply};
use super::extract::{Auth, Input, OptionalInput, Path};
use super::problem::Result;
use super::value::Seconds;
use crate::http::App;

const DEFAULT_MAX: usize = 10;
const MAX_WAIT: Duration = Duration::from_secs(30);
const MAX_RECEIPTS: usize = 1000;

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(pull)).routes(routes!(ack)).routes(routes!(nack)).routes(routes!(extend))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Pull {
    /// The maximum number of messages to return. 10 by default.
    #[schema(minimum = 1, maximum = 1000)]
    max: Option<usize>,
    /// How long to wait for the first, up to 30. 0 by default.
    wait: Option<Seconds>,
}

#[derive(ToSchema)]
#[expect(dead_code, reason = "only describes")]
struct Pulled {
    items: Vec<Leased>,
}

#[derive(ToSchema)]
#[expect(dead_code, reason = "only describes")]
struct Leased {
    receipt: String,
    /// Counts from 1.
    attempt: u32,
    message: AnyEnvelope,
}

/// Pull messages
///
/// No other consumer gets them until their `ack_deadline` has passed.
#[utoipa::path(post, path = "/api/v1/subscriptions/{subscription}/pull", tag = "Consuming",
    request_body = Option<Pull>,
    responses((status = 200, description = "The messages, if any", body = Pulled)))]
async fn pull(
    State(app): State<Arc<App>>,
    Auth(caller): Auth,
    Path(id): Path<SubscriptionId>,
    Input(pull): OptionalInput<Pull>,
) -> Result<Response> {
    let wait = pull.wait.map_or(Duration::ZERO, Into::into);
    if wait > MAX_WAIT {
        return Err(Error::invalid("`wait` may be at most 30 seconds.").into());
    }
    let (subscription, leased) = app.broker.pull(&caller, id, pull.max.unwrap_or(DEFAULT_MAX), wait).await?;
    let envelopes = Envelopes::of(&subscription);
    Ok(items_reply(&leased, "", |json, leased| {
        let (receipt, attempt) = (subscription.spell_receipt(leased.receipt), leased.attempt);
        json.extend(format!(r#"{{"receipt":"{receipt}","attempt":{attempt},"message":"#).bytes());
        json.extend_from_slice(&envelopes.message(&leased.message));
        json.push(b'}');
    }))
}

#[derive(Serialize, ToSchema)]
struct Settled {
    /// How many messages this applied to.
    count: u64,
    /// The receipts that were no longer valid, as after their ack deadline. They changed nothing.
    stale: Vec<String>,
}

/// One of the two.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Ack {
    #[schema(max_items = 1000)]
    receipts: Option<Vec<String>>,
    /// Everything up to and including this position, whether it was pulled or not.
    position: Option<u64>,
}

/// Acknowledge messages
#[utoipa::path(post, path = "/api/v1/subscriptions/{subscription}/ack", tag = "Consuming", request_body = Ack,
    responses((status = 200, description = "It is on disk", body = Settled)))]
async fn ack(
    State(app): State<Arc<App>>,
    Auth(caller): Auth,
    Path(id): Path<SubscriptionId>,
    Input(ack): Input<Ack>,
) -> Result<Json<Settled>> {
    match (ack.receipts, ack.position) {
        (Some(receipts), None) => settle(&app, &caller, id, receipts, Action::Ack).await,
        (None, Some(position)) => {
            let count = app.broker.ack_through(&caller, id, position).await?;
            Ok(Json(Settled { count, stale: Vec::new() }))
        }
        _ => Err(Error::invalid("Give either `receipts` or `position`.").into()),
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Nack {
    #[schema(max_items = 1000)]
    receipts: Vec<String>,
    action: Option<NackAction>,
    /// With `retry`: how long before they can be pulled again. 0 by default.
    delay: Option<Seconds>,
}

/// `retry` (the default) gives them back, `park` makes them dead letters, and `skip` drops them.
#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum NackAction {
    Retry,
    Park,
    Skip,
}

/// Reject pulled messages
#[utoipa::path(post, path = "/api/v1/subscriptions/{subscription}/nack", tag = "Consuming",
    request_body = Nack, responses((status = 200, description = "It is on disk", body = Settled)))]
async fn nack(
    State(app): State<Arc<App>>,
    Auth(caller): Auth,
    Path(id): Path<SubscriptionId>,
    Input(nack): Input<Nack>,
) -> Result<Json<Settled>> {
    let action = match (nack.action.unwrap_or(NackAction::Retry), nack.delay) {
        (NackAction::Retry, delay) => Action::Retry(delay.map_or(Duration::ZERO, Into::into)),
        (NackAction::Park, None) => Action::Park,
        (NackAction::Skip, None) => Action::Skip,
        (_, Some(_)) => return Err(Error::invalid("`delay` goes only with the action `retry`.").into()),
    };
    settle(&app, &caller, id, nack.receipts, action).await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Extend {
    #[schema(max_items = 1000)]
    receipts: Vec<String>,
    /// How long to hold them from now. By default, the subscription's `ack_deadline`.
    ack_deadline: Option<Seconds>,
}

/// Extend the ack deadline of pulled messages
#[utoipa::path(post, path = "/api/v1/subscriptions/{subscription}/extend", tag = "Consuming",
    request_body = Extend, responses((status = 200, description = "It is on disk", body = Settled)))]
async fn extend(
    State(app): State<Arc<App>>,
    Auth(caller): Auth,
    Path(id): Path<SubscriptionId>,
    Input(extend): Input<Extend>,
) -> Result<Json<Settled>> {
    settle(&app, &caller, id, extend.receipts, Action::Extend(extend.ack_deadline.map(Into::into))).await
}

async fn settle(
    app: &App,
    caller: &Caller,
    id: SubscriptionId,
    receipts: Vec<String>,
    action: Action,
) -> Result<Json<Settled>> {
    let subscription = app.broker.subscription(caller, id).await?;
    if receipts.len() > MAX_RECEIPTS {
        return Err(Error::invalid("`receipts` may list at most 1,000.").into());
    }
    let mut requests = Vec::with_capacity(receipts.len());
    for (index, text) in receipts.iter().enumerate() {
        let receipt = subscription.parse_receipt(text).ok_or_else(|| {
            Error::invalid(format!("`receipts[{index}]` is not a receipt of this subscription."))
        })?;
        requests.push((receipt, action));
    }
    let held = app.broker.settle(caller, id, &requests).await?;
    let stale: Vec<_> =
        receipts.into_iter().zip(held).filter(|(_, held)| !held).map(|(text, _)| text).collect();
    Ok(Json(Settled { count: (requests.len() - stale.len()) as u64, stale }))
}
