//! Very many topics. The row also runs at a tenth of its size, to show how the cost grows.

use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::{StreamExt, TryStreamExt, stream};
use reqwest::Method;
use serde_json::Value;

use super::figure::grouped;
use super::{Figure, Target, Unit, delivery_log};
use crate::Harness;
use crate::belfry::{Belfry, KEY, message, webhook};

pub async fn at_random(harness: &Harness) -> Result<Vec<Figure>> {
    let count = harness.scaled(20_000);
    Ok([tenants_of(harness, count).await?, tenants_of(harness, count / 10).await?].concat())
}

async fn tenants_of(harness: &Harness, count: usize) -> Result<Vec<Figure>> {
    let mut server = Belfry::plain(harness).await?;
    let create = async |n| {
        server.call::<Value>(Method::PUT, &format!("/topics/t{n}"), "{}".into()).await?;
        server
            .post(&format!("/topics/t{n}/subscriptions"), webhook(&harness.nginx.url(), n, false))
            .await
            .map(drop)
    };
    stream::iter(0..count).map(create).buffer_unordered(64).try_collect::<()>().await?;

    let logged = delivery_log::bytes(&server).await?;
    let (baseline, url) = (harness.baseline().await?, server.url("/topics/tNUMBER/messages"));
    let (before, written, started) =
        (harness.nginx.arrived().await?, server.process.written()?, Instant::now());
    let published = crate::wrk::post_at_random(&url, count, KEY, &message(1024), harness.duration()).await?;
    harness.nginx.until_arrived(before + published).await?;
    let rate = published as f64 / started.elapsed().as_secs_f64();
    let per_message = (server.process.written()? - written) / published as f64;
    tokio::time::sleep(Duration::from_secs(3)).await;
    let idle = server.process.load(harness.duration()).await?;
    let work = format!("{} topics with a webhook each, published to at random", grouped(count));
    Ok(vec![
        Figure::rate(work, rate).beside("baseline", baseline).target(Target::RatioAtLeast(0.1)),
        Figure::new("Written to disk per message", per_message, Unit::Bytes),
        Figure::new("Processor, idle afterwards", idle, Unit::Share).target(Target::Under(0.01)),
        delivery_log::growth(&mut server, logged, published as usize).await?.target(Target::Under(30.0)),
        delivery_log::positions(&server, count).await?,
    ])
}
