//! One topic, used through every API: what any of them publishes, each of them receives.

use base64::{Engine, engine::general_purpose::STANDARD};
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::kit::*;
use crate::kurrent::{self, Kurrent};
use crate::ringcentral;
use crate::smn::Smn;

const JSON: &str = r#"{"z":1.10,"a":[123456789012345678901234567890,"größer"]}"#;
const TEXT: &str = "two \"lines\"\n<of> text 🔔";
const BINARY: &[u8] = b"\xff\x00\xfe\x01";
const POLLER: &str = "/channel/orders/subscription/polling/reader";

/// The payloads that were published, in order. Each was published before the next.
async fn publish_through_each(server: &Server, smn: &Smn) -> Vec<Vec<u8>> {
    let (root, kurrent) = (server.visitor().with_token(ADMIN_KEY), Kurrent::root(server));
    let native = |rest| server.call("POST", &format!("/topics/orders/messages{rest}"));
    let append = |kind| kurrent.call("POST", "/streams/orders").header("content-type", kind);
    let event = |kind, id| append(kind).header("es-eventtype", "T").header("es-eventid", &kurrent::id(id));
    let text_event = json!([{"eventId": kurrent::id(1), "eventType": "T", "data": TEXT}]).to_string();
    let by_kakao = |data: &[u8]| {
        kakao(server, "POST", "topics/orders/publish", json!({"messages": [{"data": STANDARD.encode(data)}]}))
    };
    let (json, text) = (JSON.as_bytes(), TEXT.as_bytes());
    let mut published = Vec::new();
    for (payload, call, status) in [
        (json, native("").body(format!(r#"{{"data":{JSON}}}"#)), 201),
        (text, native("/raw").header("content-type", "text/plain").body(TEXT), 201),
        (BINARY, native("/raw").header("content-type", "image/png").body(BINARY), 201),
        (json, event("application/json", 0).body(JSON), 201),
        (text, append("application/vnd.kurrent.events+json").body(text_event), 201),
        (BINARY, event("application/octet-stream", 2).body(BINARY), 201),
        // DSPS publishes only JSON.
        (json, root.call("PUT", "/channel/orders/message/json").body(JSON), 200),
        (text, root.put("/channel/orders/message/text", json!(TEXT)), 200),
        // SMN publishes only text.
        (text, smn.publish(json!({"message": TEXT})), 200),
        (json, by_kakao(json), 200),
        (text, by_kakao(text), 200),
        (BINARY, by_kakao(BINARY), 200),
    ] {
        call.await.expect(status);
        published.push(payload.to_vec());
    }
    published
}

fn kakao(server: &Server, method: &str, path: &str, body: Value) -> Call {
    let (id, secret) = ADMIN_KEY.split_once('.').unwrap();
    let call = server.visitor().call(method, &format!("/v1/domains/default/projects/default/{path}"));
    call.header("credential-id", id).header("credential-secret", secret).json(body)
}

/// The payload in a JSON value: a string's text, or else the value exactly as it is written.
fn payload(json: &str) -> Vec<u8> {
    serde_json::from_str::<String>(json).unwrap_or_else(|_| json.into()).into()
}

fn decode(base64: impl AsRef<[u8]>) -> Vec<u8> {
    STANDARD.decode(base64).unwrap()
}

/// The items of a list in a JSON object, each as it is written.
fn raw_items<T: for<'a> Deserialize<'a>>(reply: &Reply, list: &str) -> Vec<T> {
    reply.expect(200);
    let object: std::collections::HashMap<String, &RawValue> = serde_json::from_slice(&reply.body).unwrap();
    serde_json::from_str(object[list].get()).unwrap()
}

async fn through_native(puller: &Sub) -> Vec<Vec<u8>> {
    #[derive(Deserialize)]
    struct Item {
        message: Envelope,
    }
    #[derive(Deserialize)]
    struct Envelope {
        data: Option<Box<RawValue>>,
        data_base64: Option<String>,
    }
    let items = raw_items::<Item>(&puller.post("/pull", json!({"max": 100})).await, "items").into_iter();
    items
        .map(|Item { message }| match message.data_base64 {
            Some(base64) => decode(base64),
            None => payload(message.data.unwrap().get()),
        })
        .collect()
}

async fn through_dsps(server: &Server) -> Vec<Vec<u8>> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Message {
        content: Box<RawValue>,
        content_encoding: Option<String>,
    }
    let reply = server.visitor().with_token(ADMIN_KEY).get(POLLER).await;
    (raw_items::<Message>(&reply, "messages").into_iter())
        .map(|message| match message.content_encoding.as_deref() {
            Some("base64") => decode(payload(message.content.get())),
            _ => payload(message.content.get()),
        })
        .collect()
}

/// `body` shows JSON as it was published, and `tryharder` the rest.
async fn through_kurrent(kurrent: &Kurrent) -> Vec<Vec<u8>> {
    let read = async |embed| kurrent.read(&format!("/subscriptions/orders/{embed}/100?embed={embed}")).await;
    (read("body").await.into_iter().zip(read("tryharder").await))
        .map(|(body, harder)| match (body["data"].as_str(), harder["data"].as_str().unwrap()) {
            (Some(json), _) => payload(json),
            (None, base64) if harder["dataEncoding"] == "base64" => decode(base64),
            (None, text) => text.into(),
        })
        .collect()
}

async fn through_kakao(server: &Server) -> Vec<Vec<u8>> {
    let reply = kakao(server, "POST", "subscriptions/reader/pull", json!({"maxMessages": 100})).await;
    let received = raw_items::<Value>(&reply, "receivedMessages");
    received.iter().map(|one| decode(one["message"]["data"].as_str().unwrap())).collect()
}

/// SMN's webhooks arrive in any order, but their ids are the native ones.
async fn through_smn(server: &Server, hook: &Receiver) -> Vec<Vec<u8>> {
    let stored = server.list("/topics/orders/messages").await;
    let hits =
        hook.hits().wait(stored.len(), "notifications", |hit| hit.json()["type"] == "Notification").await;
    let text_of = |envelope: &Value| {
        let id = envelope["id"].as_str().unwrap().strip_prefix("msg_").unwrap();
        let notification = hits.iter().map(Hit::json).find(|body| body["message_id"] == id).unwrap();
        let text = notification["message"].as_str().unwrap();
        if envelope["data_base64"].is_string() { decode(text) } else { text.into() }
    };
    stored.iter().map(text_of).collect()
}

#[tokio::test]
async fn json_text_and_binary_from_any_api_reach_every_api() {
    let server = Server::start().await;
    server.topic("orders", json!({})).await;
    all_reach_all(&server, &server).await;
}

/// Subscribes and publishes to `orders` through `server`, and fetches through `reader`.
pub async fn all_reach_all(server: &Server, reader: &Server) {
    let hook = Receiver::start().await;
    let smn = Smn::new(server, "default", ADMIN_KEY);
    smn.confirmed(&hook).await;
    let (puller, kurrent) = (server.puller("orders", json!({})).await, Kurrent::root(server));
    for embed in ["body", "tryharder"] {
        kurrent.create(&format!("/subscriptions/orders/{embed}"), json!({})).await;
    }
    server.visitor().with_token(ADMIN_KEY).call("PUT", POLLER).await.expect(200);
    kakao(server, "PUT", "subscriptions/reader", json!({"subscription": {"topic": "orders"}}))
        .await
        .expect(200);

    let published = publish_through_each(server, &smn).await;
    let shown =
        |payloads: &[Vec<u8>]| payloads.iter().map(|p| p.escape_ascii().to_string()).collect::<Vec<_>>();
    for (api, received) in [
        ("native", through_native(&puller.through(reader)).await),
        ("Kurrent", through_kurrent(&Kurrent::root(reader)).await),
        ("DSPS", through_dsps(reader).await),
        ("Kakao", through_kakao(reader).await),
        ("SMN", through_smn(server, &hook).await),
    ] {
        assert_eq!(shown(&received), shown(&published), "through {api}");
    }
}

/// RingCentral's API only receives, and only messages whose type is a resource path. Of the others,
/// the native API and Kurrent's can give a message its type.
#[tokio::test]
async fn json_text_and_binary_reach_ringcentral() {
    const PATH: &str = "/restapi/v1.0/account/1/extension/1/presence";
    #[derive(Deserialize)]
    struct Notification {
        body: Box<RawValue>,
    }
    let (server, hook) = (Server::start().await, Receiver::answering(ringcentral::echo).await);
    let user = ringcentral::log_in(&server, ADMIN_KEY).await;
    user.post("/restapi/v1.0/subscription", ringcentral::by_webhook(&[PATH], &hook)).await.expect(200);

    let (kurrent, mut count) = (Kurrent::root(&server), 0);
    for (kind, data, expected) in [
        ("application/json", JSON.as_bytes(), JSON),
        ("application/octet-stream", TEXT.as_bytes(), TEXT),
        ("application/octet-stream", BINARY, &STANDARD.encode(BINARY)),
    ] {
        let append = kurrent.call("POST", "/streams/ringcentral").header("es-eventtype", PATH);
        for call in [
            server.call("POST", &format!("/topics/ringcentral/messages/raw?type={PATH}")),
            append.header("es-eventid", &kurrent::id(count as u64)),
        ] {
            call.header("content-type", kind).body(data).await.expect(201);
            count += 1;
            let hits = hook.hits().wait(count, "notifications", |hit| !hit.body.is_empty()).await;
            let Notification { body } = serde_json::from_slice(&hits[count - 1].body).unwrap();
            assert_eq!(payload(body.get()), expected.as_bytes());
        }
    }
}
