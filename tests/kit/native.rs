//! The calls of the native API that most tests need for their setup.

use serde_json::{Value, json};

use super::{Call, Client, Receiver, Socket, eventually, eventually_some};

impl Client {
    /// Makes a key, and returns a client that uses it.
    pub async fn key(&self, settings: Value) -> Client {
        self.with_token(self.post("/keys", settings).await.expect(201)["token"].as_str().unwrap())
    }

    pub async fn topic(&self, topic: &str, settings: Value) -> Value {
        self.put(&format!("/topics/{topic}"), settings).await.expect(201)
    }

    /// Returns `{"id", "position"}`.
    pub async fn publish(&self, topic: &str, message: Value) -> Value {
        self.post(&format!("/topics/{topic}/messages"), message).await.expect(201)
    }

    /// Publishes `count` messages, whose data count from 0.
    pub async fn publish_many(&self, topic: &str, count: usize) -> Vec<Value> {
        let messages: Vec<_> = (0..count).map(|n| json!({"data": n})).collect();
        let mut published = Vec::new();
        for batch in messages.chunks(1000) {
            let reply =
                self.post(&format!("/topics/{topic}/messages/batch"), json!({"messages": batch})).await;
            published.append(reply.expect(201)["items"].as_array_mut().unwrap());
        }
        published
    }

    /// Every item of a list, over all its pages.
    pub async fn list(&self, path: &str) -> Vec<Value> {
        let (mut items, mut url) = (Vec::new(), self.url_of(path));
        loop {
            let reply = self.get(url.as_str()).await;
            items.extend(reply.items());
            let Value::String(next) = reply.json()["next"].take() else { return items };
            url = self.url_of(path);
            url.query_pairs_mut().append_pair("cursor", &next);
        }
    }

    /// Creates a subscription, and checks that it is new.
    pub async fn subscribe(&self, topic: &str, settings: Value) -> Sub {
        let created = self.post(&format!("/topics/{topic}/subscriptions"), settings).await.expect(201);
        Sub { id: created["id"].as_str().unwrap().into(), created, client: self.clone() }
    }

    /// A webhook that needs no confirmation, unless `settings` say otherwise.
    pub async fn webhook(&self, topic: &str, receiver: &Receiver, settings: Value) -> Sub {
        let usual = json!({"transport": "webhook", "endpoint": receiver.url(), "skip_confirmation": true});
        self.subscribe(topic, merged(usual, settings)).await
    }

    /// A pull subscription named `puller`, unless `settings` say otherwise.
    pub async fn puller(&self, topic: &str, settings: Value) -> Sub {
        self.subscribe(topic, merged(json!({"transport": "pull", "name": "puller"}), settings)).await
    }
}

fn merged(mut usual: Value, mut settings: Value) -> Value {
    usual.as_object_mut().unwrap().append(settings.as_object_mut().unwrap());
    usual
}

/// A subscription, with the client that made it. Paths are relative to `/subscriptions/{id}`.
#[derive(Clone)]
pub struct Sub {
    pub id: String,
    /// The reply to its creation, secrets included.
    pub created: Value,
    pub client: Client,
}

impl Sub {
    /// A text of `created`, such as `token` or `signing_secret`.
    #[track_caller]
    pub fn field(&self, name: &str) -> &str {
        self.created[name].as_str().unwrap_or_else(|| panic!("no {name} in {}", self.created))
    }

    /// The same subscription, for another caller.
    pub fn through(&self, client: &Client) -> Sub {
        Sub { client: client.clone(), ..self.clone() }
    }

    pub fn path(&self, rest: &str) -> String {
        format!("/subscriptions/{}{rest}", self.id)
    }

    pub fn get(&self, rest: &str) -> Call {
        self.client.get(&self.path(rest))
    }

    pub fn post(&self, rest: &str, body: Value) -> Call {
        self.client.post(&self.path(rest), body)
    }

    pub fn patch(&self, body: Value) -> Call {
        self.client.patch(&self.path(""), body)
    }

    pub fn delete(&self, rest: &str) -> Call {
        self.client.delete(&self.path(rest))
    }

    /// A POST without a body, which must succeed: `/pause`, `/resume`, `/test`.
    pub async fn act(&self, rest: &str) -> Value {
        self.client.call("POST", &self.path(rest)).await.expect(200)
    }

    pub async fn show(&self) -> Value {
        self.get("").await.expect(200)
    }

    pub async fn state(&self) -> String {
        self.show().await["state"].as_str().unwrap().into()
    }

    pub async fn becomes(&self, state: &str) {
        eventually(&format!("the state {state}"), async || self.state().await == state).await
    }

    pub async fn drained(&self) {
        eventually("an empty backlog", async || self.show().await["backlog"] == 0).await
    }

    /// A list such as `/attempts` or `/dead-letters`, once it has at least `count` items.
    pub async fn wait_list(&self, rest: &str, count: usize) -> Vec<Value> {
        let enough = async || Some(self.client.list(&self.path(rest)).await).filter(|all| all.len() >= count);
        eventually_some(&format!("{count} of {rest}"), enough).await
    }

    /// The items of one pull that does not wait.
    pub async fn pull(&self, max: usize) -> Vec<Value> {
        self.post("/pull", json!({"max": max})).await.items()
    }

    /// Pulls until it holds `count` items.
    pub async fn pull_exactly(&self, count: usize) -> Vec<Value> {
        let mut items = Vec::new();
        eventually(&format!("{count} pulled messages"), async || {
            let max = (count - items.len()).min(100);
            items.extend(self.post("/pull", json!({"max": max, "wait": 5})).await.items());
            items.len() >= count
        })
        .await;
        items
    }

    pub async fn ack(&self, items: &[Value]) {
        self.post("/ack", json!({"receipts": column(items, "/receipt")})).await.expect(200);
    }

    /// `query` is empty, or such as `?after=3`.
    pub async fn socket(&self, query: &str) -> Socket {
        self.client.socket(&self.path(&format!("/socket{query}"))).await
    }
}

/// An array of what a JSON pointer finds in each item, to compare with `json!([…])`.
pub fn column(items: &[Value], pointer: &str) -> Value {
    items.iter().map(|item| item.pointer(pointer).cloned().unwrap_or_default()).collect()
}

/// The positions of envelopes, or of pulled items.
pub fn positions(items: &[Value]) -> Vec<u64> {
    let of = |item: &Value| item["position"].as_u64().or(item["message"]["position"].as_u64());
    items.iter().map(|item| of(item).unwrap_or_else(|| panic!("no position in {item}"))).collect()
}
