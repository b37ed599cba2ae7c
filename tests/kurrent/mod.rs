//! KurrentDB's persistent subscriptions, appends and reads.

mod feed;
mod groups;
mod links;
mod streams;

use base64::{Engine, engine::general_purpose::STANDARD};

use crate::kit::*;

const GROUP: &str = "/subscriptions/orders/workers";
const FEED_JSON: &str = "application/vnd.kurrent.competingatom+json";
const BATCH: &str = "application/vnd.kurrent.events+json";

/// A client that logs in as Kurrent's own do.
pub struct Kurrent {
    visitor: Client,
    login: String,
}

impl Kurrent {
    pub fn root(server: &Server) -> Self {
        Self::with_key(server, ADMIN_KEY)
    }

    fn with_key(server: &Server, key: &str) -> Self {
        Self { visitor: server.visitor(), login: format!("Basic {}", STANDARD.encode(key.replace('.', ":"))) }
    }

    pub fn call(&self, method: &str, path: &str) -> Call {
        self.visitor.call(method, path).header("authorization", &self.login)
    }

    fn get(&self, path: &str, accept: &str) -> Call {
        self.call("GET", path).header("accept", accept)
    }

    pub async fn create(&self, group: &str, settings: Value) {
        assert_eq!(self.call("PUT", group).json(settings).await.expect(201)["result"], "Success");
    }

    fn append(&self, stream: &str, events: impl ToString) -> Call {
        self.call("POST", &format!("/streams/{stream}"))
            .header("content-type", BATCH)
            .body(events.to_string())
    }

    /// Appends the events `id(0)`, `id(1)` and so on to `orders`.
    async fn fill(&self, count: u64) {
        self.append("orders", (0..count).map(event).collect::<Value>()).await.expect(201);
    }

    /// The entries of a read, in the order of delivery.
    pub async fn read(&self, path: &str) -> Vec<Value> {
        let feed = self.get(path, FEED_JSON).await.expect(200);
        feed["entries"].as_array().unwrap().iter().rev().cloned().collect()
    }

    /// The numbers of all events that `GROUP` has ready.
    async fn take(&self) -> Value {
        column(&self.read(&format!("{GROUP}/100?embed=rich")).await, "/eventNumber")
    }

    async fn post(&self, rest: &str) -> Reply {
        self.call("POST", &format!("{GROUP}{rest}")).await
    }

    async fn info(&self) -> Value {
        self.call("GET", &format!("{GROUP}/info")).await.expect(200)
    }
}

pub fn id(number: u64) -> String {
    format!("abcdef00-0000-4000-8000-{number:012}")
}

fn event(number: u64) -> Value {
    json!({"eventId": id(number), "eventType": "Placed", "data": {"n": number}})
}
