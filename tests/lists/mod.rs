//! Large lists of subscriptions: creating them in batches, reading them in pages, and changing them all.

pub mod batches;
mod bulk;
mod counts;
mod delivery_log;
pub mod idle;
mod pages;
mod turns;

use crate::kit::*;

/// The items of the reply to a batch.
pub async fn batch(
    client: &Client,
    topic: &str,
    subscriptions: impl IntoIterator<Item = Value>,
) -> Vec<Value> {
    let body = json!({"subscriptions": Vec::from_iter(subscriptions)});
    client.post(&format!("/topics/{topic}/subscriptions/batch"), body).await.items()
}

fn puller(name: impl ToString) -> Value {
    json!({"transport": "pull", "name": name.to_string()})
}

pub fn webhook(url: String) -> Value {
    json!({"transport": "webhook", "endpoint": url, "skip_confirmation": true})
}

/// How many statements the server sends while `work` runs.
async fn statements<T>(server: &Server, work: impl Future<Output = T>) -> (T, f64) {
    let before = gauge(server, "database_queries_total").await;
    let result = work.await;
    (result, gauge(server, "database_queries_total").await - before)
}
