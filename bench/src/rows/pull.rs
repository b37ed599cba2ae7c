//! Competing consumers that pull and acknowledge.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use reqwest::Method;
use serde::Deserialize;
use serde_json::json;

use super::figure::grouped;
use super::{Figure, Target, Unit};
use crate::Harness;
use crate::belfry::Belfry;

const CONSUMERS: usize = 16;

#[derive(Deserialize)]
struct Pulled {
    items: Vec<Item>,
}

#[derive(Deserialize)]
struct Item {
    receipt: String,
}

pub async fn in_batches(harness: &Harness) -> Result<Vec<Figure>> {
    let (server, count) = (Belfry::plain(harness).await?, harness.scaled(200_000));
    let path = server.subscribe(1, |_| json!({"transport": "pull", "name": "bench"})).await?.remove(0);
    server.fill(count).await?;
    let (baseline, started) = (harness.baseline().await?, Instant::now());
    let consume = async |_| {
        let mut acked = 0;
        loop {
            let pulled: Pulled =
                server.call(Method::POST, &format!("{path}/pull"), r#"{"max":100}"#.into()).await?;
            if pulled.items.is_empty() {
                return anyhow::Ok(acked);
            }
            let receipts: Vec<_> = pulled.items.into_iter().map(|item| item.receipt).collect();
            let reply = server.post(&format!("{path}/ack"), json!({"receipts": receipts})).await?;
            acked += reply["count"].as_u64().unwrap_or_default() as usize;
        }
    };
    let acked: usize = try_join_all((0..CONSUMERS).map(consume)).await?.iter().sum();
    ensure!(acked == count, "{acked} of {count} messages were acknowledged");
    let work = format!("Pull and ack {} messages in batches of 100, {CONSUMERS} consumers", grouped(count));
    let figure = Figure::rate(work, count as f64 / started.elapsed().as_secs_f64());
    Ok(vec![figure.beside("baseline", baseline).target(Target::RatioAtLeast(0.5))])
}

/// From the start of a publish to the reply of a poll that was waiting for it.
pub async fn waking(harness: &Harness) -> Result<Vec<Figure>> {
    let server = Belfry::plain(harness).await?;
    let settings = json!({"transport": "pull", "name": "bench", "ack_deadline": 600});
    let path = format!("{}/pull", server.subscribe(1, |_| settings.clone()).await?.remove(0));
    let mut waits = Vec::new();
    for _ in 0..200 {
        let poll = async {
            let pulled: Pulled = server.call(Method::POST, &path, r#"{"wait":10}"#.into()).await?;
            ensure!(pulled.items.len() == 1, "a poll did not get its message");
            Ok(Instant::now())
        };
        let publish = async {
            tokio::time::sleep(Duration::from_millis(3)).await;
            let started = Instant::now();
            server.fill(1).await.map(|()| started)
        };
        let (answered, started) = tokio::try_join!(poll, publish)?;
        waits.push((answered - started).as_secs_f64());
    }
    waits.sort_by(f64::total_cmp);
    Ok(vec![Figure::new("Publish to the reply of a waiting poll, median", waits[100], Unit::Seconds)])
}
