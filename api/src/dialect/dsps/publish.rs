//! Publishing. A message's id deduplicates it for as long as it is kept.

use axum::Json;
use axum::body::Body;
use belfry_broker::{Content, MAX_DATA_BYTES, Publish, Repeat};
use serde_json::{Value, json};

use super::access::Visit;
use super::error::Result;
use super::webhooks;
use crate::http::{json_text, raw_json};

/// The content type is ignored: DSPS's own client sends JSON as a form.
pub(super) async fn publish(visit: Visit, body: Body) -> Result<Json<Value>> {
    let (broker, policy) = (&visit.app.broker, visit.policy());
    let body = visit.app.read_body(body, MAX_DATA_BYTES).await?;
    let mut content = Content::json(raw_json(&json_text(&body)?)?);
    content.publisher_id = Some(visit.id.clone());
    webhooks::provide(broker, &visit.channel, &policy).await?;
    let (messages, missing) = (vec![content], policy.create_topic());
    let publish = Publish { messages, missing, repeat: Repeat::KeepFirst, ..Publish::default() };
    broker.publish(&visit.caller, &visit.channel, publish).await?;
    Ok(Json(json!({"channelID": &*visit.channel, "messageID": visit.id})))
}
