//! The time from when a publish was due until it arrives at a webhook. Requests go out on schedule whether
//! or not earlier ones are answered, so a stall counts against every message that it delays.

use std::time::Duration;

use anyhow::{Context, Result};
use axum::extract::Json;
use reqwest::Method;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::figure::grouped;
use super::{Figure, Target, Unit};
use crate::Harness;
use crate::belfry::Belfry;

#[derive(Deserialize)]
struct Envelope {
    data: Stamp,
}

#[derive(Deserialize)]
struct Stamp {
    /// Seconds after the start of the run.
    due: f64,
}

pub async fn at_a_fixed_rate(harness: &Harness) -> Result<Vec<Figure>> {
    let rate = 2000;
    let count = rate * harness.args.seconds as usize;
    let (server, listener) = (Belfry::plain(harness).await?, TcpListener::bind("127.0.0.1:0").await?);
    server.webhooks(1, &format!("http://{}", listener.local_addr()?), false).await?;
    let (started, (arrivals, mut latencies)) = (Instant::now(), mpsc::channel(count));
    let receiver = axum::Router::new().fallback(async move |Json(envelope): Json<Envelope>| {
        arrivals.send(started.elapsed().as_secs_f64() - envelope.data.due).await.ok();
    });
    let text = "x".repeat(990);
    let publish = async |n: usize| {
        let due = 0.1 + n as f64 / rate as f64;
        tokio::time::sleep_until(started + Duration::from_secs_f64(due)).await;
        let body = json!({"data": {"due": due, "text": text}}).to_string();
        server.call::<Value>(Method::POST, "/topics/bench/messages", body).await
    };
    let run = async {
        futures_util::future::try_join_all((0..count).map(publish)).await?;
        let mut all = Vec::new();
        while all.len() < count {
            let arrived = tokio::time::timeout(Duration::from_secs(30), latencies.recv_many(&mut all, count));
            arrived.await.context("some messages did not arrive")?;
        }
        anyhow::Ok(all)
    };
    let mut all = tokio::select! {
        all = run => all?,
        ended = axum::serve(listener, receiver).into_future() => anyhow::bail!("the receiver ended: {ended:?}"),
    };
    all.sort_by(f64::total_cmp);
    let work = format!("Publish to arrival at {} messages per second, p99", grouped(rate));
    Ok(vec![
        Figure::new(work, all[count * 99 / 100], Unit::Seconds).target(Target::Under(0.01)),
        Figure::new("The same, median", all[count / 2], Unit::Seconds),
    ])
}
