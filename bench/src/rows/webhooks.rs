//! Webhooks, counted by the nginx that receives them.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::json;
use tokio::net::TcpSocket;

use super::figure::grouped;
use super::{Figure, Target, Unit, delivery_log};
use crate::Harness;
use crate::belfry::Belfry;
use crate::process::free_port;

const DELIVERIES: usize = 150_000;

/// Deliveries per second, from starting `work` until `count` more have arrived.
pub async fn arrival_rate(
    harness: &Harness,
    count: usize,
    work: impl Future<Output = Result<()>>,
) -> Result<f64> {
    let (expected, started) = (harness.nginx.arrived().await? + count as u64, Instant::now());
    work.await?;
    harness.nginx.until_arrived(expected).await?;
    let rate = count as f64 / started.elapsed().as_secs_f64();
    tokio::time::sleep(Duration::from_millis(100)).await;
    ensure!(harness.nginx.arrived().await? == expected, "some webhooks arrived twice");
    Ok(rate)
}

/// Enough for each of `webhooks` to get at least 500.
fn messages_for(webhooks: usize) -> usize {
    (DELIVERIES / webhooks).max(500)
}

async fn fan_out_rate(harness: &Harness, server: &Belfry, webhooks: usize) -> Result<f64> {
    let messages = messages_for(webhooks);
    arrival_rate(harness, messages * webhooks, server.fill(messages)).await
}

pub async fn one(harness: &Harness) -> Result<Vec<Figure>> {
    let (baseline, server, connections) =
        (harness.baseline().await?, Belfry::plain(harness).await?, harness.scaled(64));
    server.webhooks(1, &harness.nginx.url(), false).await?;
    let (before, started) = (harness.nginx.arrived().await?, Instant::now());
    let (stored, _) = server.publish_for(harness, connections).await?;
    harness.nginx.until_arrived(before + stored).await?;
    let work = format!("Publish and deliver to one webhook, {connections} connections");
    let figure = Figure::rate(work, stored as f64 / started.elapsed().as_secs_f64());
    Ok(vec![figure.beside("baseline", baseline).target(Target::RatioAtLeast(0.12))])
}

pub async fn many(harness: &Harness) -> Result<Vec<Figure>> {
    let (baseline, mut server, count) =
        (harness.baseline().await?, Belfry::plain(harness).await?, harness.scaled(100));
    server.webhooks(count, &harness.nginx.url(), true).await?;
    let logged = delivery_log::bytes(&server).await?;
    let work = format!("Deliveries at {} signed and encrypted webhooks", grouped(count));
    let figure = Figure::rate(work, fan_out_rate(harness, &server, count).await?);
    let log = delivery_log::growth(&mut server, logged, messages_for(count) * count).await?;
    Ok(vec![
        figure.beside("baseline", baseline).target(Target::RatioAtLeast(0.4)),
        log.target(Target::Under(30.0)),
    ])
}

pub async fn over_tls(harness: &Harness) -> Result<Vec<Figure>> {
    let certificate = harness.nginx.certificate().display().to_string();
    let rate = async |url: String| {
        let server = Belfry::start(harness, &[("BELFRY_CA_FILE", &certificate)], json!({})).await?;
        server.webhooks(100, &url, true).await?;
        fan_out_rate(harness, &server, 100).await
    };
    let (plain, tls) = (rate(harness.nginx.url()).await?, rate(harness.nginx.tls_url()).await?);
    Ok(vec![Figure::rate("Deliveries at 100 webhooks by HTTPS", tls).beside("HTTP", plain)])
}

pub async fn beside_hanging_ones(harness: &Harness) -> Result<Vec<Figure>> {
    // The kernel completes connections to a listener that never accepts them, so requests get no answer.
    let mut silent_listeners = Vec::new();
    for _ in 0..harness.scaled(20) {
        let socket = TcpSocket::new_v4()?;
        socket.bind(([127, 0, 0, 1], 0).into())?;
        silent_listeners.push(socket.listen(1024)?);
    }
    let rate = async |silent_listeners: &[tokio::net::TcpListener]| {
        let server = Belfry::plain(harness).await?;
        server.webhooks(100, &harness.nginx.url(), true).await?;
        for silent_listener in silent_listeners {
            server.webhooks(50, &format!("http://{}", silent_listener.local_addr()?), true).await?;
        }
        fan_out_rate(harness, &server, 100).await
    };
    let (alone, beside) = (rate(&[]).await?, rate(&silent_listeners).await?);
    let work = format!("100 healthy webhooks while {} others hang", grouped(silent_listeners.len() * 50));
    Ok(vec![Figure::rate(work, beside).beside("alone", alone).target(Target::RatioAtLeast(0.9))])
}

pub async fn behind_a_dead_one(harness: &Harness) -> Result<Vec<Figure>> {
    let memory_and_drain = async |messages: usize| {
        let server = Belfry::plain(harness).await?;
        let settings = json!({
            "transport": "webhook", "endpoint": format!("http://127.0.0.1:{}/", free_port()?),
            "skip_confirmation": true, "retry_delays": vec![1; 100],
        });
        let path = server.subscribe(1, |_| settings.clone()).await?.remove(0);
        server.fill(messages).await?;
        tokio::time::sleep(Duration::from_secs(2)).await;
        let memory = server.process.memory()?;
        let revived = json!({"endpoint": harness.nginx.url(), "skip_confirmation": true}).to_string();
        let revive = async {
            server.call::<serde_json::Value>(reqwest::Method::PATCH, &path, revived).await.map(drop)
        };
        anyhow::Ok((memory, arrival_rate(harness, messages, revive).await?))
    };
    let (small, large) = (memory_and_drain(200_000).await?, memory_and_drain(2_000_000).await?);
    Ok(vec![
        Figure::new("Memory with 2,000,000 messages behind a dead endpoint", large.0, Unit::Bytes)
            .beside("with 200,000", small.0)
            .target(Target::RatioAtMost(1.1)),
        Figure::rate("Draining them", large.1).beside("200,000", small.1).target(Target::RatioAtLeast(0.9)),
    ])
}
