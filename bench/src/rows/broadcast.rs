//! One message to very many webhooks, on one node and on three.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use reqwest::Method;
use serde::Deserialize;
use serde_json::{Value, json};

use super::figure::grouped;
use super::latency::arrivals_during;
use super::{Figure, Target, Unit, delivery_log, stalls};
use crate::Harness;
use crate::belfry::{Belfry, KEY};
use crate::postgres::Database;
use crate::process::until;

/// The targets for time are for this many subscribers, and apply in proportion to fewer.
const MILLION: f64 = 1e6;
const BATCH: usize = 1000;
const NODES: usize = 3;
/// Messages per second on the other topic: enough for a p99, and little work.
const OTHER_RATE: usize = 100;
/// For the last deliveries to be saved.
const SETTLE: Duration = Duration::from_secs(3);

/// It also runs at a tenth of the size, to show how the cost grows.
pub async fn on_one_node(harness: &Harness) -> Result<Vec<Figure>> {
    let count = harness.args.subscribers as usize;
    Ok([life_of_a_list(harness, count).await?, life_of_a_list(harness, count / 10).await?].concat())
}

async fn life_of_a_list(harness: &Harness, count: usize) -> Result<Vec<Figure>> {
    let (sms_url, share) = (stalls::sms_url(harness), count as f64 / MILLION);
    let settings = [("BELFRY_SMS_URL", &*sms_url), ("BELFRY_SMS_FROM", "Bench")];
    let mut server = Belfry::start(harness, &settings, json!({})).await?;
    // Only an admin key can skip confirmation, and only deleting a lesser key suspends subscriptions.
    let key = server.post("/keys", json!({"role": "admin", "owner": "customer"})).await?;
    let last_key = server.post("/keys", json!({"role": "subscribe", "owner": "customer"})).await?;
    let started = Instant::now();
    subscribe_in_batches(harness, &server, key["token"].as_str().context("a key has no token")?, count)
        .await?;
    let (created_in, creating_peak) = (started.elapsed().as_secs_f64(), server.process.peak_memory()?);
    server.restart().await?;
    let (ready_in, logged) = (server.ready_in, delivery_log::bytes(&server).await?);

    let baseline = harness.baseline().await?;
    let (rate, other) = arrivals_during(&server, OTHER_RATE, send(harness, &server, count)).await?;
    tokio::time::sleep(SETTLE).await;
    let (idle, peak) = (server.process.load(harness.duration()).await?, server.process.peak_memory()?);
    let log = delivery_log::growth(&mut server, logged, count).await?;

    let work = format!("One message to {} encrypted webhooks", grouped(count));
    let figures = vec![
        Figure::rate(work, rate).beside("baseline", baseline).target(Target::RatioAtLeast(0.3)),
        Figure::new("Peak memory", peak, Unit::Bytes).target(Target::Under(500e6)),
        Figure::new("Publish to arrival on another topic, p99", other.percentile(99), Unit::Seconds)
            .target(Target::Under(0.05)),
        Figure::new("Processor, idle afterwards", idle, Unit::Share).target(Target::Under(0.01)),
        log.target(Target::Under(30.0)),
        delivery_log::positions(&server, count).await?,
        Figure::new("Creating them in batches", created_in, Unit::Seconds)
            .target(Target::Under(120.0 * share)),
        Figure::new("Peak memory while creating them", creating_peak, Unit::Bytes)
            .target(Target::Under(500e6)),
        Figure::new("Ready after a restart", ready_in.max(server.ready_in).as_secs_f64(), Unit::Seconds)
            .target(Target::Under(5.0 * share)),
    ];
    let stalls = stalls::measure(&server, &[key, last_key]).await?;
    let peak = Figure::new("Peak memory during those four", server.process.peak_memory()?, Unit::Bytes);
    Ok([figures, stalls, vec![peak.target(Target::Under(500e6))]].concat())
}

pub async fn on_three_nodes(harness: &Harness) -> Result<Vec<Figure>> {
    let (database, count) = (Database::create(harness)?, harness.args.subscribers as usize);
    let mut nodes = Vec::new();
    for _ in 0..NODES {
        nodes.push(Belfry::start(harness, &database.settings(), json!({})).await?);
    }
    until("the nodes to share the work", async || {
        let listed = nodes[0].get("/nodes").await?;
        let shares =
            listed["items"].as_array().into_iter().flatten().filter_map(|node| node["share"].as_f64());
        Ok(shares.filter(|share| *share > 0.9 / NODES as f64).count() == NODES)
    })
    .await?;
    subscribe_in_batches(harness, &nodes[0], KEY, count).await?;
    for node in &nodes {
        node.process.until_quiet().await?;
    }

    let (baseline, rate) = (harness.baseline().await?, send(harness, &nodes[0], count).await?);
    tokio::time::sleep(SETTLE).await;
    let work = format!("One message to {} encrypted webhooks, on three PostgreSQL nodes", grouped(count));
    let mut figures = vec![Figure::rate(work, rate).beside("baseline", baseline)];
    for (number, node) in (1..).zip(&nodes) {
        let share = node.metric("belfry_delivered_total").await? / count as f64;
        let figure = Figure::new(format!("Sent by node {number}"), share, Unit::Share);
        figures.push(figure.beside("a third", 1.0 / NODES as f64).target(Target::RatioAtLeast(0.75)));
    }
    Ok(figures)
}

/// Deliveries per second, from the publish to the last arrival.
async fn send(harness: &Harness, server: &Belfry, count: usize) -> Result<f64> {
    super::webhooks::arrival_rate(harness, count, server.fill(1)).await
}

async fn subscribe_in_batches(harness: &Harness, server: &Belfry, token: &str, count: usize) -> Result<()> {
    #[derive(Deserialize)]
    struct Reply {
        items: Vec<Item>,
    }
    #[derive(Deserialize)]
    struct Item {
        status: u16,
    }
    let create = async |first: usize| {
        let webhook = |n| crate::belfry::webhook(&harness.nginx.url(), n, true);
        let batch: Vec<Value> = (first..count.min(first + BATCH)).map(webhook).collect();
        let (size, body) = (batch.len(), json!({"subscriptions": batch}).to_string());
        let reply = server.send(token, Method::POST, "/topics/bench/subscriptions/batch", body).await?;
        let reply: Reply = serde_json::from_slice(&reply)?;
        let created = reply.items.iter().filter(|item| item.status == 201);
        ensure!(created.count() == size, "a batch was not created whole");
        Ok(())
    };
    stream::iter((0..count).step_by(BATCH)).map(create).buffer_unordered(2).try_collect().await
}
