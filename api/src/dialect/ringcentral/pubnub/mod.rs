//! The PubNub routes that a subscriber uses. They need no other credentials, because the channel's name
//! is secret.

mod channel;
mod poll;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::http::header::{ACCESS_CONTROL_ALLOW_ORIGIN, CACHE_CONTROL, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use belfry_broker::{Error, Result};
use serde_json::json;

pub(super) use self::channel::Channel;
use self::poll::{Batch, Timetoken};
use crate::http::{App, Fault, status_of};

/// This key is the same for everyone, as at PubNub, and is not a secret.
pub(super) const SUBSCRIBER_KEY: &str = "sub-c-be1f4700-6e07-4f1c-a710-5b5c41b3e125";
pub(super) const RETENTION: Duration = Duration::from_mins(20);
const MAX_CHANNELS: usize = 100;

pub(super) fn router() -> Router<Arc<App>> {
    let presence = "/v2/presence/sub-key/{key}/channel/{channels}";
    let heartbeat = r#"{"status":200,"message":"OK","service":"Presence"}"#;
    let leave = r#"{"status":200,"message":"OK","service":"Presence","action":"leave"}"#;
    Router::new()
        .route("/subscribe/{key}/{channels}/{callback}/{timetoken}", get(subscribe_legacy))
        .route("/v2/subscribe/{key}/{channels}/{callback}", get(subscribe))
        .route("/time/{callback}", get(time))
        .route(&format!("{presence}/heartbeat"), get(async move || respond("0", Ok(heartbeat.into()))))
        .route(&format!("{presence}/leave"), get(async move || respond("0", Ok(leave.into()))))
}

async fn time(Path(callback): Path<String>) -> Response {
    respond(&callback, check_callback(&callback).map(|()| format!("[{}]", Timetoken::now())))
}

async fn subscribe_legacy(
    State(app): State<Arc<App>>,
    Path((key, channels, callback, after)): Path<(String, String, String, String)>,
) -> Response {
    let body = poll(&app, &key, &channels, &callback, &after).await.map(|Batch { items, timetoken }| {
        let payloads: Vec<_> = items.iter().map(|item| &*item.payload).collect();
        let mut body = format!(r#"[[{}],"{timetoken}""#, payloads.join(","));
        if channels.contains(',') && !items.is_empty() {
            let names: Vec<_> = items.iter().map(|item| &*item.channel).collect();
            body += &format!(",{}", json!(names.join(",")));
        }
        body + "]"
    });
    respond(&callback, body)
}

async fn subscribe(
    State(app): State<Arc<App>>,
    Path((key, channels, callback)): Path<(String, String, String)>,
    Query(query): Query<HashMap<String, String>>,
) -> Response {
    let after = query.get("tt").map_or("0", |after| after);
    let body = poll(&app, &key, &channels, &callback, after).await.map(|Batch { items, timetoken }| {
        let messages = items.iter().map(|item| {
            let (time, channel, payload) = (item.timetoken, json!(item.channel), &item.payload);
            format!(r#"{{"a":"0","f":0,"p":{{"t":"{time}","r":1}},"k":"{SUBSCRIBER_KEY}","c":{channel},"d":{payload}}}"#)
        });
        format!(r#"{{"t":{{"t":"{timetoken}","r":1}},"m":[{}]}}"#, messages.collect::<Vec<_>>().join(","))
    });
    respond(&callback, body)
}

async fn poll(app: &App, key: &str, channels: &str, callback: &str, after: &str) -> Result<Batch> {
    check_callback(callback)?;
    let mut names: Vec<_> = channels.split(',').collect();
    names.sort_unstable();
    names.dedup();
    if names.len() > MAX_CHANNELS {
        return Err(Error::invalid(format!("A poll may name at most {MAX_CHANNELS} channels.")));
    }
    // Any other subscriber key has no channels.
    names.retain(|_| key == SUBSCRIBER_KEY);
    match after.parse()? {
        Timetoken::START => Ok(Batch { items: Vec::new(), timetoken: Timetoken::now() }),
        after => poll::wait(app, &names, after).await,
    }
}

/// The callback becomes the start of a script, so it must be a plain name.
fn check_callback(callback: &str) -> Result<()> {
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"_$.".contains(&byte);
    if callback.len() > 128 || !callback.bytes().all(plain) {
        return Err(Error::invalid("The callback must be 0 or the name of a function, of up to 128 bytes."));
    }
    Ok(())
}

fn respond(callback: &str, body: Result<String>) -> Response {
    let headers =
        |kind| [(CONTENT_TYPE, kind), (ACCESS_CONTROL_ALLOW_ORIGIN, "*"), (CACHE_CONTROL, "no-store")];
    match body {
        Ok(body) if callback == "0" => (headers("application/json"), body).into_response(),
        Ok(body) => {
            (headers("text/javascript; charset=utf-8"), format!("{callback}({body})")).into_response()
        }
        Err(error) => {
            let status = status_of(error.code.class());
            let status = if status.is_client_error() { StatusCode::BAD_REQUEST } else { status };
            let body = json!({"status": status.as_u16(), "error": true, "message": error.detail});
            (status, Fault::of(&error), headers("application/json"), body.to_string()).into_response()
        }
    }
}
