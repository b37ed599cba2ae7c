//! Pulling messages, and acknowledging or extending them by their ack ids.

use std::time::Duration;

use axum::Json;
use axum::body::Body;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use belfry_broker::{Action, Error, Result};
use belfry_delivery::format::kakao;
use serde::Deserialize;
use serde_json::{Value, json};

use super::error::{INVALID_ARGUMENT, Reply};
use super::request::Scope;
use super::value::{NumberOrString, required};

const DEFAULT_WAIT: Duration = Duration::from_millis(100);
const LONGEST_WAIT: Duration = Duration::from_secs(30);
const MAX_ACK_IDS: usize = 10_000;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Pull {
    max_messages: NumberOrString,
    wait_time: Option<NumberOrString>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Settle {
    ack_ids: Vec<String>,
    action: Option<String>,
    ack_action: Option<String>,
}

pub(super) async fn pull(scope: Scope, body: Body) -> Reply<Response> {
    let id = scope.subscription().await?.id;
    let Pull { max_messages, wait_time } = scope.json(body).await?;
    let max = max_messages.within("maxMessages", 1..=100)?;
    let wait = wait_time
        .map_or(Ok(DEFAULT_WAIT), |wait| wait.duration("waitTime", Duration::ZERO..=LONGEST_WAIT))?;
    let (subscription, leased) = scope.broker().pull(&scope.caller, id, max, wait).await?;
    let mut reply = br#"{"receivedMessages":["#.to_vec();
    for (index, one) in leased.iter().enumerate() {
        // A receipt is URL-safe Base64, and needs no escaping.
        let (comma, ack_id) = (if index > 0 { "," } else { "" }, subscription.spell_receipt(one.receipt));
        reply.extend(
            format!(r#"{comma}{{"ackId":"{ack_id}","deliveryAttempt":{},"message":"#, one.attempt).bytes(),
        );
        reply.extend_from_slice(&kakao::message(&one.message));
        reply.push(b'}');
    }
    reply.extend_from_slice(b"]}");
    Ok(([(CONTENT_TYPE, "application/json")], reply).into_response())
}

pub(super) async fn acknowledge(scope: Scope, body: Body) -> Reply {
    let Settle { ack_ids, .. } = scope.json(body).await?;
    let (_, failure) = settle(&scope, &ack_ids, Action::Ack).await?;
    Ok(Json(json!({"failure": failure})))
}

pub(super) async fn modify_ack_deadline(scope: Scope, body: Body) -> Reply {
    let Settle { ack_ids, action, ack_action } = scope.json(body).await?;
    let action = match required("action", action.or(ack_action))?.to_ascii_lowercase().as_str() {
        "extend" => Action::Extend(None),
        "skip" => Action::Retry(Duration::ZERO),
        _ => return Err(Error::invalid("`action` must be `extend` or `skip`.").into()),
    };
    let (held, failure) = settle(&scope, &ack_ids, action).await?;
    // A receipt stays valid after an extension, so it is reissued unchanged. Clients read either
    // spelling of the keys.
    let reissue = |id| json!({"ackID": id, "ackId": id, "reissuedAckID": id, "reissuedAckId": id});
    Ok(Json(json!({"success": held.into_iter().map(reissue).collect::<Vec<_>>(), "failure": failure})))
}

/// Returns the ids whose lease was still valid, and a failure for each of the others.
async fn settle<'a>(scope: &Scope, ids: &'a [String], action: Action) -> Result<(Vec<&'a str>, Vec<Value>)> {
    let subscription = scope.subscription().await?;
    if !(1..=MAX_ACK_IDS).contains(&ids.len()) {
        return Err(Error::invalid("`ackIds` must hold 1 to 10,000 ids."));
    }
    let receipts: Vec<_> = ids.iter().map(|id| subscription.parse_receipt(id)).collect();
    let requests: Vec<_> = receipts.iter().flatten().map(|receipt| (*receipt, action)).collect();
    let mut outcomes = scope.broker().settle(&scope.caller, subscription.id, &requests).await?.into_iter();
    let (mut held, mut failures) = (Vec::new(), Vec::new());
    for (id, receipt) in ids.iter().zip(receipts) {
        match receipt.and_then(|_| outcomes.next()) {
            Some(true) => held.push(id.as_str()),
            Some(false) => {
                failures.push(failure(id, "expired ack ID: its deadline has passed, or it has been used."))
            }
            None => failures.push(failure(id, "invalid ack ID: this subscription did not issue it.")),
        }
    }
    Ok((held, failures))
}

fn failure(id: &str, message: &str) -> Value {
    let error = json!({"code": INVALID_ARGUMENT, "status": "INVALID_ARGUMENT", "message": message});
    json!({"ackID": id, "ackId": id, "error": error})
}
