//! How long other requests wait while an operation works on a very large topic.

use std::cell::Cell;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use reqwest::Method;
use serde::de::IgnoredAny;
use serde_json::{Value, json};

use super::{Figure, Target, Unit};
use crate::Harness;
use crate::belfry::{Belfry, KEY, message};

const PAUSE: Duration = Duration::from_millis(10);
/// Reserved for fiction.
const NUMBER: &str = "+14155550100";
const TOKEN: &str = "0123456789abcdefghijklmnopqrstuv";

/// An SMS gateway that may report a STOP.
pub fn sms_url(harness: &Harness) -> String {
    format!("kannel+http://bench:bench@127.0.0.1:{}?token={TOKEN}", harness.nginx.port)
}

/// `keys` are all those of the owner of the subscriptions to the topic `bench`. They and the topic are deleted.
pub async fn measure(server: &Belfry, keys: &[Value]) -> Result<Vec<Figure>> {
    server.call::<Value>(Method::PUT, "/topics/other", "{}".into()).await?;
    let first = server.get("/topics/bench/subscriptions?limit=1").await?;
    let phone = json!({"transport": "sms", "endpoint": NUMBER, "skip_confirmation": true});
    let phone = server.post("/topics/bench/subscriptions", phone).await?;
    let require_state = async |subscription: &Value, state: &str| {
        let id = subscription["id"].as_str().context("a subscription has no id")?;
        let now = server.get(&format!("/subscriptions/{id}")).await?;
        ensure!(now["state"] == state, "a subscription is {}, not {state}", now["state"]);
        Ok(())
    };
    let delete = async |path: &str| server.send(KEY, Method::DELETE, path, String::new()).await.map(drop);

    let list = async {
        let page = "/topics/bench/subscriptions?limit=1000";
        server.call::<IgnoredAny>(Method::GET, page, String::new()).await.map(drop)
    };
    let stop = async {
        let callback = format!("http://127.0.0.1:{}/callbacks/sms/kannel", server.port);
        let text = [("token", TOKEN), ("from", NUMBER), ("text", "STOP")];
        server.http.get(callback).query(&text).send().await?.error_for_status()?;
        require_state(&phone, "cancelled").await
    };
    let delete_key = async {
        for key in keys {
            delete(&format!("/keys/{}", key["id"].as_str().context("a key has no id")?)).await?;
        }
        require_state(&first["items"][0], "suspended").await
    };
    Ok(vec![
        longest_wait(server, "a page is listed", list).await?,
        longest_wait(server, "a STOP arrives", stop).await?,
        longest_wait(server, "their owner's keys are deleted", delete_key).await?,
        longest_wait(server, "their topic is deleted", delete("/topics/bench")).await?,
    ])
}

/// Publishes to another topic until `work`, and all that it leaves to the background, is done.
async fn longest_wait(server: &Belfry, what: &str, work: impl Future<Output = Result<()>>) -> Result<Figure> {
    let done = Cell::new(false);
    let work = async {
        work.await?;
        server.process.until_quiet().await.inspect(|()| done.set(true))
    };
    let others = async {
        let mut longest = Duration::ZERO;
        while !done.get() {
            let asked = Instant::now();
            server.send(KEY, Method::POST, "/topics/other/messages", message(1024)).await?;
            longest = longest.max(asked.elapsed());
            tokio::time::sleep(PAUSE).await;
        }
        Ok(longest)
    };
    let (longest, ()) = tokio::try_join!(others, work)?;
    let work = format!("Longest wait of another publish while {what}");
    Ok(Figure::new(work, longest.as_secs_f64(), Unit::Seconds).target(Target::Under(0.1)))
}
