//! Publishing, a message a request.

use std::process::{Command, Stdio};

use anyhow::{Result, ensure};
use serde_json::json;

use super::figure::grouped;
use super::{Figure, Target};
use crate::Rig;
use crate::belfry::Belfry;
use crate::process::{Process, free_port, until_listening};

const MASTER_KEY: &str = "YmVsZnJ5LWJlbmNoLW1hc3Rlci1rZXktMzItYnl0ZXM=";

async fn against_the_floor(rig: &Rig, server: &Belfry, log: &str) -> Result<Figure> {
    let (floor, connections) = (rig.floor().await?, rig.scaled(64));
    let work = format!("Publish on {log}, {connections} connections");
    Ok(Figure::rate(work, server.publish_rate(rig, connections).await?).beside("floor", floor))
}

pub async fn on_sqlite(rig: &Rig) -> Result<Vec<Figure>> {
    let figure = against_the_floor(rig, &Belfry::plain(rig).await?, "SQLite").await?;
    Ok(vec![figure.target(Target::RatioAtLeast(0.22))])
}

pub async fn on_postgres(rig: &Rig) -> Result<Vec<Figure>> {
    let psql = |sql| {
        let status = Command::new("psql").args(["-qX", &rig.args.postgres_url, "-c", sql]).status()?;
        ensure!(status.success(), "psql failed: {sql}");
        Ok(())
    };
    psql("CREATE DATABASE bench")?;
    let mut url: reqwest::Url = rig.args.postgres_url.parse()?;
    url.set_path("bench");
    let settings = [("BELFRY_DATABASE_URL", url.as_str()), ("BELFRY_MASTER_KEY", MASTER_KEY)];
    let figure =
        against_the_floor(rig, &Belfry::start(rig, &settings, json!({})).await?, "PostgreSQL").await?;
    psql("DROP DATABASE bench WITH (FORCE)")?;
    Ok(vec![figure.target(Target::RatioAtLeast(0.18))])
}

pub async fn on_jetstream(rig: &Rig) -> Result<Vec<Figure>> {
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
        let server = Belfry::start(rig, &[("BELFRY_NATS_URL", &url)], json!({"log": "jetstream"})).await?;
        figures.push(against_the_floor(rig, &server, log).await?);
    }
    Ok(figures)
}

pub async fn while_trimming(rig: &Rig) -> Result<Vec<Figure>> {
    let alone = Belfry::plain(rig).await?.publish_rate(rig, 64).await?;
    let server = Belfry::start(rig, &[], json!({"retention": 1})).await?;
    // A first run, so that the measured one trims as much as it adds.
    server.publish_rate(rig, 64).await?;
    let trimming = server.publish_rate(rig, 64).await?;
    Ok(vec![Figure::rate("Publish while retention trims as fast", trimming).beside("not trimming", alone)])
}

pub async fn past_paused_subscriptions(rig: &Rig) -> Result<Vec<Figure>> {
    let (server, count) = (Belfry::plain(rig).await?, rig.scaled(10_000));
    server.act(&server.webhooks(count, &rig.nginx.url(), false).await?, "/pause").await?;
    let alone = Belfry::plain(rig).await?.publish_rate(rig, 64).await?;
    let work = format!("Publish to a topic of {} paused subscriptions", grouped(count));
    let figure = Figure::rate(work, server.publish_rate(rig, 64).await?).beside("with none", alone);
    Ok(vec![figure.target(Target::RatioAtLeast(0.9))])
}
