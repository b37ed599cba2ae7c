//! RingCentral's Subscription API.

mod gateway;
mod oauth;
mod pubnub;
mod rights;
mod subscriptions;
mod webhook;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use crate::kit::{ADMIN_KEY, Answer, Call, Client, Hit, Receiver, Reply, Server, Value, json};

const BASE: &str = "/restapi/v1.0/subscription";
const JWT_BEARER: &str = "urn:ietf:params:oauth:grant-type:jwt-bearer";
const OWN_MESSAGES: &str = "/restapi/v1.0/account/~/extension/~/message-store";
/// What `OWN_MESSAGES` resolves to for the root key.
const MESSAGES: &str = "/restapi/v1.0/account/1/extension/1/message-store";
const PRESENCE: &str = "/restapi/v1.0/account/1/extension/1/presence";

/// A call to `/restapi/oauth/{route}`, with `key` as the client.
fn oauth(server: &Server, key: &str, route: &str, form: &[(&str, &str)]) -> Call {
    let basic = format!("Basic {}", BASE64_STANDARD.encode(key.replacen('.', ":", 1)));
    server
        .visitor()
        .call("POST", &format!("/restapi/oauth/{route}"))
        .header("authorization", &basic)
        .form(form)
}

async fn tokens(server: &Server, key: &str) -> Value {
    oauth(server, key, "token", &[("grant_type", JWT_BEARER), ("assertion", key)]).await.expect(200)
}

fn holder(server: &Server, tokens: &Value) -> Client {
    server.visitor().with_token(text(&tokens["access_token"]))
}

pub async fn log_in(server: &Server, key: &str) -> Client {
    holder(server, &tokens(server, key).await)
}

async fn start() -> (Server, Client) {
    let server = Server::start().await;
    let user = log_in(&server, ADMIN_KEY).await;
    (server, user)
}

#[track_caller]
fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is no string"))
}

fn path(subscription: &Value) -> String {
    format!("{BASE}/{}", text(&subscription["id"]))
}

#[track_caller]
fn refused(reply: &Reply, status: u16, code: &str) {
    assert_eq!(reply.expect(status)["errors"][0]["errorCode"], code, "{}", reply.text());
}

fn by_pubnub(filters: &[&str]) -> Value {
    json!({"eventFilters": filters, "deliveryMode": {"transportType": "PubNub"}})
}

pub fn by_webhook(filters: &[&str], hook: &Receiver) -> Value {
    json!({"eventFilters": filters, "deliveryMode": {"transportType": "WebHook", "address": hook.url()}})
}

pub fn echo(hit: &Hit) -> Answer {
    hit.header("validation-token")
        .map_or_else(Answer::ok, |token| Answer::ok().header("Validation-Token", token))
}

/// The envelopes that have come, once there are at least `count`.
async fn notifications(hook: &Receiver, count: usize) -> Vec<Value> {
    hook.hits().wait(count, "notifications", |hit| !hit.body.is_empty()).await.iter().map(Hit::json).collect()
}

async fn emit(server: &Server, path: &str, body: Value) -> Value {
    server.publish("ringcentral", json!({"type": path, "data": body})).await
}

async fn emit_many(server: &Server, numbers: std::ops::Range<u32>) {
    let messages: Vec<_> = numbers.map(|n| json!({"type": MESSAGES, "data": n})).collect();
    server.post("/topics/ringcentral/messages/batch", json!({"messages": messages})).await.expect(201);
}
