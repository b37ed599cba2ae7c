//! Publishing, with one message per request.

use std::process::{Command, Stdio};

use anyhow::Result;
use serde_json::json;

use super::figure::grouped;
use super::{Figure, Target};
use crate::Harness;
use crate::belfry::Belfry;
use crate::postgres::Database;
use crate::process::{Process, free_port, until_listening};

async fn against_the_baseline(harness: &Harness, server: &Belfry, log: &str) -> Result<Figure> {
    let (baseline, connections) = (harness.baseline().await?, harness.scaled(64));
    let work = format!("Publish on {log}, {connections} connections");
    Ok(Figure::rate(work, server.publish_rate(harness, connections).await?).beside("baseline", baseline))
}

pub async fn on_sqlite(harness: &Harness) -> Result<Vec<Figure>> {
    let figure = against_the_baseline(harness, &Belfry::plain(harness).await?, "SQLite").await?;
    Ok(vec![figure.target(Target::RatioAtLeast(0.24))])
}

pub async fn on_postgres(harness: &Harness) -> Result<Vec<Figure>> {
    let database = Database::create(harness)?;
    let server = Belfry::start(harness, &database.settings(), json!({})).await?;
    let figure = against_the_baseline(harness, &server, "PostgreSQL").await?;
    Ok(vec![figure.target(Target::RatioAtLeast(0.18))])
}

pub async fn on_jetstream(harness: &Harness) -> Result<Vec<Figure>> {
    let mut figures = Vec::new();
    for (sync, log) in [
        ("always", "JetStream (one replica, `sync_interval: always`)"),
        ("2m", "JetStream (one replica, default sync)"),
    ] {
        let (folder, port) = (tempfile::tempdir()?, free_port()?);
        let (store, file) = (folder.path().display(), folder.path().join("nats.conf"));
        let config = format!(
            "listen: \"127.0.0.1:{port}\"\nmax_payload: 8MB\njetstream {{ store_dir: \"{store}\", sync_interval: \"{sync}\" }}"
        );
        std::fs::write(&file, config)?;
        let _nats = Process::spawn(Command::new("nats-server").arg("-c").arg(file).stderr(Stdio::null()))?;
        until_listening(port).await?;
        let url = format!("nats://127.0.0.1:{port}");
        let server =
            Belfry::start(harness, &[("BELFRY_NATS_URL", &url)], json!({"log": "jetstream"})).await?;
        figures.push(against_the_baseline(harness, &server, log).await?);
    }
    Ok(figures)
}

pub async fn while_trimming(harness: &Harness) -> Result<Vec<Figure>> {
    let alone = Belfry::plain(harness).await?.publish_rate(harness, 64).await?;
    let server = Belfry::start(harness, &[], json!({"retention": 1})).await?;
    // A first run, so that the measured one trims as much as it adds.
    server.publish_rate(harness, 64).await?;
    let trimming = server.publish_rate(harness, 64).await?;
    Ok(vec![Figure::rate("Publish while retention trims as fast", trimming).beside("not trimming", alone)])
}

pub async fn past_paused_subscriptions(harness: &Harness) -> Result<Vec<Figure>> {
    let (server, count) = (Belfry::plain(harness).await?, harness.scaled(10_000));
    server.act(&server.webhooks(count, &harness.nginx.url(), false).await?, "/pause").await?;
    let alone = Belfry::plain(harness).await?.publish_rate(harness, 64).await?;
    let work = format!("Publish to a topic of {} paused subscriptions", grouped(count));
    let figure = Figure::rate(work, server.publish_rate(harness, 64).await?).beside("with none", alone);
    Ok(vec![figure.target(Target::RatioAtLeast(0.9))])
}
