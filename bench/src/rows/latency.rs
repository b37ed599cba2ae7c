//! The time from when a publish was due until it arrives at a webhook. Requests go out on schedule whether
//! or not earlier ones are answered, so a stall counts against every message that it delays.

use std::cell::Cell;
use std::future::ready;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::extract::Json;
use futures_util::{StreamExt, TryStreamExt, stream};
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

/// In seconds, sorted, and never empty.
pub struct Latencies(Vec<f64>);

impl Latencies {
    pub fn percentile(&self, percent: usize) -> f64 {
        self.0[self.0.len() * percent / 100]
    }
}

pub async fn at_a_fixed_rate(harness: &Harness) -> Result<Vec<Figure>> {
    let (rate, server) = (2000, Belfry::plain(harness).await?);
    let wait = async {
        tokio::time::sleep(harness.duration()).await;
        Ok(())
    };
    let ((), latencies) = arrivals_during(&server, rate, wait).await?;
    let work = format!("Publish to arrival at {} messages per second, p99", grouped(rate));
    Ok(vec![
        Figure::new(work, latencies.percentile(99), Unit::Seconds).target(Target::Under(0.01)),
        Figure::new("The same, median", latencies.percentile(50), Unit::Seconds),
    ])
}

/// Publishes `rate` messages per second for as long as `work` runs, to a topic and a receiver of its own.
pub async fn arrivals_during<T>(
    server: &Belfry,
    rate: usize,
    work: impl Future<Output = Result<T>>,
) -> Result<(T, Latencies)> {
    // Another host than nginx, as another customer's would be.
    let listener = TcpListener::bind("127.0.0.2:0").await?;
    let endpoint = format!("http://{}", listener.local_addr()?);
    server.call::<Value>(Method::PUT, "/topics/timed", "{}".into()).await?;
    let webhook = json!({"transport": "webhook", "endpoint": endpoint, "skip_confirmation": true});
    server.post("/topics/timed/subscriptions", webhook).await?;

    let (started, (arrivals, mut latencies)) = (Instant::now(), mpsc::unbounded_channel());
    let receiver = axum::Router::new().fallback(async move |Json(envelope): Json<Envelope>| {
        arrivals.send(started.elapsed().as_secs_f64() - envelope.data.due).ok();
    });
    let (text, sent, done) = ("x".repeat(990), Cell::new(0), Cell::new(false));
    let when_due = async |n: usize| {
        let due = n as f64 / rate as f64;
        tokio::time::sleep_until(started + Duration::from_secs_f64(due)).await;
        Ok(due)
    };
    let publish = async |due: f64| {
        sent.set(sent.get() + 1);
        let body = json!({"data": {"due": due, "text": text}}).to_string();
        server.call::<Value>(Method::POST, "/topics/timed/messages", body).await.map(drop)
    };
    let schedule = stream::iter(0..).take_while(|n| ready(*n == 0 || !done.get())).then(when_due);
    let run = async {
        let work = async { work.await.inspect(|_| done.set(true)) };
        let (outcome, ()) = tokio::try_join!(work, schedule.try_for_each_concurrent(None, publish))?;
        let mut all = Vec::new();
        while all.len() < sent.get() {
            let arrived = tokio::time::timeout(Duration::from_secs(30), latencies.recv_many(&mut all, 1000));
            arrived.await.context("some messages did not arrive")?;
        }
        all.sort_by(f64::total_cmp);
        Ok((outcome, Latencies(all)))
    };
    tokio::select! {
        outcome = run => outcome,
        ended = axum::serve(listener, receiver).into_future() => anyhow::bail!("the receiver ended: {ended:?}"),
    }
}
