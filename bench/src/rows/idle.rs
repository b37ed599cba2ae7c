//! What a server costs while it does nothing.

use std::time::Duration;

use anyhow::Result;
use serde_json::json;

use super::figure::grouped;
use super::{Figure, Target, Unit};
use crate::Harness;
use crate::belfry::Belfry;

pub async fn empty_server(harness: &Harness) -> Result<Vec<Figure>> {
    let server = Belfry::plain(harness).await?;
    tokio::time::sleep(Duration::from_secs(1)).await;
    Ok(vec![
        Figure::new("An empty server: memory", server.process.memory()?, Unit::Bytes)
            .target(Target::Under(30e6)),
        Figure::new("Of that, not the mapped binary", server.process.own_memory()?, Unit::Bytes),
        Figure::new("Ready, on a new data folder", server.ready_in.as_secs_f64(), Unit::Seconds)
            .target(Target::Under(0.3)),
    ])
}

pub async fn subscriptions(harness: &Harness) -> Result<Vec<Figure>> {
    let (mut server, count, scale) =
        (Belfry::plain(harness).await?, harness.scaled(100_000), f64::from(harness.args.scale));
    let base = harness.nginx.url();
    let webhook = |n| {
        json!({
            "transport": "webhook", "endpoint": format!("{base}/{n}"), "skip_confirmation": true,
            "filter": {"types": [format!("customer.{n}")]},
        })
    };
    server.subscribe(count, webhook).await?;
    server.restart().await?;
    tokio::time::sleep(Duration::from_secs(2)).await;
    let share = server.process.load(harness.duration()).await?;
    let work = format!("{} idle subscriptions: processor", grouped(count));
    Ok(vec![
        Figure::new(work, share, Unit::Share).target(Target::Under(0.01)),
        Figure::new("Their memory", server.process.memory()?, Unit::Bytes)
            .target(Target::Under(200e6 * scale)),
        Figure::new("Ready after a restart", server.ready_in.as_secs_f64(), Unit::Seconds)
            .target(Target::Under(3.0 * scale)),
    ])
}
