//! A subscription's history: single attempts, and ranges of settled positions.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use belfry_broker::{Attempt, AttemptOutcome, Error, Outcome, Settlement, SubscriptionId, Timestamp};
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::Routes;
use super::extract::{Auth, Path, Query};
use super::page::{List, Page, list_query};
use super::problem::Result;
use super::value::{AttemptOutcomeWord, OutcomeWord, Seconds, Time};
use crate::http::App;

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(list_attempts)).routes(routes!(list_settlements))
}

#[derive(Serialize, ToSchema)]
#[schema(as = Attempt)]
struct AttemptView {
    /// Its id.
    message: String,
    /// Null for Belfry's own messages.
    position: Option<u64>,
    #[schema(value_type = AttemptOutcomeWord)]
    outcome: AttemptOutcome,
    /// The peer's own code.
    status: Option<i32>,
    error: Option<String>,
    /// The first 1 KiB of the peer's reply. Not kept on a sensitive topic.
    reply: Option<String>,
    provider: Option<String>,
    /// The provider's id for the message.
    reference: Option<String>,
    duration: Seconds,
    time: Time,
}

impl From<Attempt> for AttemptView {
    fn from(attempt: Attempt) -> Self {
        Self {
            message: attempt.message.to_string(),
            position: attempt.position,
            outcome: attempt.outcome,
            status: attempt.status,
            error: attempt.error,
            reply: attempt.reply,
            provider: attempt.provider,
            reference: attempt.reference,
            duration: Seconds(attempt.duration),
            time: Time(attempt.time),
        }
    }
}

list_query!(AttemptQuery {
    /// Only the attempts at the message with this id.
    message: Option<String>,
});

/// List attempts
///
/// Every failed send, and every email and SMS. A webhook's successes are among its settlements.
#[utoipa::path(get, path = "/api/v1/subscriptions/{subscription}/attempts", tag = "History",
    params(AttemptQuery),
    responses((status = 200, description = "A page, newest first", body = List<AttemptView>)))]
async fn list_attempts(
    State(app): State<Arc<App>>,
    Auth(caller): Auth,
    Path(id): Path<SubscriptionId>,
    Query(query): Query<AttemptQuery>,
) -> Result<Json<List<AttemptView>>> {
    let message = query.message.as_deref().map(str::parse).transpose();
    let message = message.map_err(|_| Error::invalid("`message` must be a message's id."))?;
    let page = query.page();
    let attempts = app.broker.attempts(&caller, id, message, page.sort_key()?, page.limit()? + 1).await?;
    Ok(Json(page.of_rest(attempts, |(number, _)| *number)?.map(|(_, attempt)| attempt.into())))
}

/// Positions that finished with the same outcome, within about a minute.
#[derive(Serialize, ToSchema)]
#[schema(as = Settlement)]
struct SettlementView {
    #[schema(value_type = OutcomeWord)]
    outcome: Outcome,
    positions: Vec<Positions>,
    first_at: Time,
    last_at: Time,
}

/// Both ends are included.
#[derive(Serialize, ToSchema)]
struct Positions {
    from: u64,
    to: u64,
}

impl From<Settlement> for SettlementView {
    fn from(Settlement { outcome, positions, opened_at, closed_at }: Settlement) -> Self {
        let ranges = positions.into_iter().filter(|range| !range.is_empty());
        let positions = ranges.map(|range| Positions { from: range.start, to: range.end - 1 }).collect();
        Self { outcome, positions, first_at: Time(opened_at), last_at: Time(closed_at) }
    }
}

/// List settlements
///
/// Which positions were delivered, acknowledged, skipped or given up on, and when.
#[utoipa::path(get, path = "/api/v1/subscriptions/{subscription}/settlements", tag = "History", params(Page),
    responses((status = 200, description = "A page, newest first", body = List<SettlementView>)))]
async fn list_settlements(
    State(app): State<Arc<App>>,
    Auth(caller): Auth,
    Path(id): Path<SubscriptionId>,
    Query(page): Query<Page>,
) -> Result<Json<List<SettlementView>>> {
    let before = page.sort_key()?.map(Timestamp::from_micros);
    let settlements = app.broker.settlements(&caller, id, before, page.limit()? + 1).await?;
    Ok(Json(page.of_rest(settlements, |settlement| settlement.opened_at.micros())?.map(Into::into)))
}
