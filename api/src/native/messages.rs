//! Reading a topic's messages directly, and the delivery status of each.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::response::Response;
use belfry_broker::{
    Caller, DeliveryState, DeliveryStatus, Error, LAST_POSITION, MessageId, Role, SubscriptionQuery,
    TopicName, Transport,
};
use belfry_delivery::format::envelope::plain;
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::Routes;
use super::dead_letters::DeadLetterView;
use super::envelope::{Envelope, items_reply, json_reply};
use super::extract::{Auth, Path, Query};
use super::page::{List, Page, cursor_at, list_query};
use super::problem::Result;
use super::subscription::page_of_subscriptions;
use super::value::{DeliveryStateWord, Seconds, Time, TransportWord, UNKNOWN_STATE};
use crate::http::App;

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(list_messages)).routes(routes!(get_message)).routes(routes!(list_deliveries))
}

/// The position that follows `after`, so -1 gives position 0.
fn position_after(after: i64) -> Result<u64> {
    let next = after.checked_add(1).and_then(|next| u64::try_from(next).ok());
    let next = next.filter(|next| *next <= LAST_POSITION);
    Ok(next.ok_or_else(|| Error::invalid("`after` must be a position, or -1 for the start."))?)
}

/// Where a client says that it has got to.
pub(super) enum After {
    /// The position to go on from.
    Position(u64),
    Message(MessageId),
}

impl After {
    pub fn of(after: Option<i64>, after_message: Option<&str>) -> Result<Option<Self>> {
        let not_an_id = |_| Error::invalid("`after_message` must be the id of a message.");
        Ok(match (after, after_message) {
            (Some(_), Some(_)) => {
                return Err(Error::invalid("Give either `after` or `after_message`.").into());
            }
            (Some(after), None) => Some(Self::Position(position_after(after)?)),
            (None, Some(id)) => Some(Self::Message(id.parse().map_err(not_an_id)?)),
            (None, None) => None,
        })
    }

    pub async fn position_in(self, app: &App, caller: &Caller, topic: &TopicName) -> Result<u64> {
        match self {
            Self::Position(position) => Ok(position),
            Self::Message(id) => Ok(app.broker.position_after(caller, topic, id).await?),
        }
    }
}

list_query!(MessageQuery {
    /// Only messages after this position.
    #[param(minimum = -1)]
    after: Option<i64>,
    /// Only messages after the one with this id. Unlike `after`, it misses nothing after a restore.
    after_message: Option<String>,
});

/// List messages
///
/// Requires an admin key. A page may be short or empty and still have a `next`.
#[utoipa::path(get, path = "/api/v1/topics/{topic}/messages", tag = "Messages", params(MessageQuery),
    responses((status = 200, description = "A page, oldest first", body = List<Envelope>)))]
async fn list_messages(
    State(app): State<Arc<App>>,
    Auth(caller): Auth,
    Path(topic): Path<TopicName>,
    Query(query): Query<MessageQuery>,
) -> Result<Response> {
    let page = query.page();
    let after = After::of(query.after, query.after_message.as_deref())?.unwrap_or(After::Position(0));
    let from = after.position_in(&app, &caller, &topic).await?.max(page.sort_key()?.unwrap_or(0));
    let (messages, next) = app.broker.read(&caller, &topic, from, page.limit()?).await?;
    let next = format!(r#","next":{}"#, serde_json::Value::from(next.map(cursor_at)));
    Ok(items_reply(&messages, &next, |json, message| json.extend_from_slice(&plain(&topic, message))))
}

/// Get a message
#[utoipa::path(get, path = "/api/v1/topics/{topic}/messages/{message}", tag = "Messages",
    responses((status = 200, description = "The message", body = Envelope)))]
async fn get_message(
    State(app): State<Arc<App>>,
    Auth(caller): Auth,
    Path(topic): Path<TopicName>,
    Path(id): Path<MessageId>,
) -> Result<Response> {
    let message = app.broker.message(&caller, &topic, id).await?;
    Ok(json_reply(plain(&topic, &message)))
}

#[derive(Serialize, ToSchema)]
#[schema(as = Delivery)]
struct DeliveryView {
    /// Its id.
    subscription: String,
    name: Option<String>,
    #[schema(value_type = TransportWord)]
    transport: Transport,
    endpoint: Option<String>,
    #[schema(value_type = DeliveryStateWord)]
    state: &'static str,
    /// When it was finished (delivered or given up on), to within a minute.
    time: Option<Time>,
    /// The peer's own code in the last attempt.
    status: Option<i32>,
    /// How long the last attempt took.
    duration: Option<Seconds>,
    dead_letter: Option<DeadLetterView>,
}

impl From<DeliveryStatus> for DeliveryView {
    fn from(
        DeliveryStatus { subscription, state, time, dead_letter, status, duration, .. }: DeliveryStatus,
    ) -> Self {
        Self {
            subscription: subscription.id.to_string(),
            name: subscription.name.clone(),
            transport: subscription.transport,
            endpoint: subscription.endpoint.as_ref().map(|endpoint| endpoint.as_str().into()),
            state: state.map_or(UNKNOWN_STATE, DeliveryState::as_str),
            time: time.map(Time),
            status,
            duration: duration.map(Seconds),
            dead_letter: dead_letter.map(Into::into),
        }
    }
}

/// Get a message's delivery status for each subscription
#[utoipa::path(get, path = "/api/v1/topics/{topic}/messages/{message}/deliveries", tag = "Messages",
    params(Page), responses((status = 200, description = "A page", body = List<DeliveryView>)))]
async fn list_deliveries(
    State(app): State<Arc<App>>,
    Auth(caller): Auth,
    Path(topic): Path<TopicName>,
    Path(id): Path<MessageId>,
    Query(page): Query<Page>,
) -> Result<Json<List<DeliveryView>>> {
    caller.require_on(Role::Admin, &topic)?;
    let mut query = SubscriptionQuery::default();
    query.topic = Some(&topic);
    let List { items, next } = page_of_subscriptions(&app, &caller, query, &page).await?;
    let items = app.broker.delivery_statuses(&caller, &topic, id, &items).await?;
    Ok(Json(List { items, next }.map(Into::into)))
}
