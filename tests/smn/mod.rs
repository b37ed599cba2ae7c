//! The SMN API. Its official SDKs, and the RSA signatures, are tested in `clients/`.

mod auth;
mod delivery;
pub mod people;
mod subscriptions;
mod tags;
mod templates;
mod topics;

use crate::kit::*;

const TOPIC: &str = "/notifications/topics/urn:smn:local:default:orders";
const URN: &str = "urn:smn:local:default:orders";

/// A client whose paths start after `/v2/{project}`.
#[derive(Clone)]
pub struct Smn {
    client: Client,
    token: String,
}

impl Smn {
    pub fn new(server: &Server, project: &str, token: &str) -> Self {
        Self { client: Client::new(&format!("{}/v2/{project}", server.url())), token: token.into() }
    }

    /// A client with the root key. It also creates the topic `orders`.
    pub async fn of(server: &Server) -> Self {
        let smn = Self::new(server, "default", ADMIN_KEY);
        smn.post("/notifications/topics", json!({"name": "orders"})).await.expect(201);
        smn
    }

    async fn with_key(server: &Server, settings: Value) -> Self {
        Self::new(server, "default", server.key(settings).await.token().unwrap())
    }

    fn call(&self, method: &str, path: &str) -> Call {
        self.client.call(method, path).header("x-auth-token", &self.token)
    }

    fn get(&self, path: &str) -> Call {
        self.call("GET", path)
    }

    fn delete(&self, path: &str) -> Call {
        self.call("DELETE", path)
    }

    fn post(&self, path: &str, body: Value) -> Call {
        self.call("POST", path).json(body)
    }

    fn put(&self, path: &str, body: Value) -> Call {
        self.call("PUT", path).json(body)
    }

    fn add(&self, subscription: Value) -> Call {
        self.post(&format!("{TOPIC}/subscriptions"), subscription)
    }

    /// Subscribes, checks that the subscription is new, and returns its URN.
    pub async fn subscribe(&self, protocol: &str, endpoint: &str) -> String {
        text(
            &self.add(json!({"protocol": protocol, "endpoint": endpoint})).await.expect(201)["subscription_urn"],
        )
    }

    /// Subscribes the receiver, and follows the link that it is sent.
    pub async fn confirmed(&self, hook: &Receiver) -> String {
        let url = hook.url();
        let urn = self.subscribe(url.split(':').next().unwrap(), &url).await;
        let request = hook.wait_type("SubscriptionConfirmation").await.json();
        self.client.get(&text(&request["subscribe_url"])).await.expect(200);
        urn
    }

    pub fn publish(&self, message: Value) -> Call {
        self.post(&format!("{TOPIC}/publish"), message)
    }

    async fn subscriptions(&self, query: &str) -> Vec<Value> {
        items(&self.get(&format!("/notifications/subscriptions{query}")).await.expect(200)["subscriptions"])
    }
}

fn text(value: &Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("{value} is not text")).into()
}

fn items(value: &Value) -> Vec<Value> {
    value.as_array().unwrap_or_else(|| panic!("{value} is not a list")).clone()
}

/// Checks that this is one of SMN's errors, in the shape that goes with its code.
#[track_caller]
fn refused(reply: Reply, status: u16, code: &str) {
    let body = reply.expect(status);
    let (field, words) =
        if code.starts_with("APIG") { ("error_code", "error_msg") } else { ("code", "message") };
    assert_eq!(body[field], code, "{body}");
    assert!(body[words].is_string() && body["request_id"].is_string(), "{body}");
    assert_eq!(body["request_id"].as_str(), reply.header("x-request-id"));
}

/// The bodies of the notifications at a receiver, once there are at least `count`.
async fn notifications(hook: &Receiver, count: usize) -> Vec<Value> {
    let wanted = |hit: &Hit| hit.header("x-smn-message-type") == Some("Notification");
    hook.hits().wait(count, "notifications", wanted).await.iter().map(Hit::json).collect()
}

/// The texts of those notifications, sorted.
async fn texts(hook: &Receiver, count: usize) -> Vec<String> {
    let mut texts: Vec<_> =
        notifications(hook, count).await.iter().map(|body| text(&body["message"])).collect();
    texts.sort();
    texts
}

/// The same subscription in the native API.
fn natively(server: &Server, urn: &str) -> Sub {
    Sub {
        id: format!("sub_{}", urn.rsplit(':').next().unwrap()),
        created: Value::Null,
        client: Client::clone(server),
    }
}
