//! Closed-loop HTTP load from wrk, on one thread.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tokio::process::Command;

/// Posts `body` for `duration`, and returns how long that really took. Any refusal is an error.
pub async fn post(
    url: &str,
    token: &str,
    body: &str,
    connections: usize,
    duration: Duration,
) -> Result<Duration> {
    let started = Instant::now();
    run(url, &posting(token, body), connections, duration).await?;
    Ok(started.elapsed())
}

/// Posts on 64 connections, with a random number below `count` in place of the URL's `NUMBER`. Returns how
/// many requests were answered.
pub async fn post_at_random(
    url: &str,
    count: usize,
    token: &str,
    body: &str,
    duration: Duration,
) -> Result<u64> {
    let at_random = format!(
        "local all = {{}}
         function init() for n = 1, {count} do all[n] = wrk.format(nil, (wrk.path:gsub('NUMBER', n - 1))) end end
         function request() return all[math.random({count})] end"
    );
    let report = run(url, &(posting(token, body) + &at_random), 64, duration).await?;
    let answered = report.split_once(" requests in").and_then(|(before, _)| before.split_whitespace().last());
    Ok(answered.context("wrk gave no count")?.parse()?)
}

fn posting(token: &str, body: &str) -> String {
    format!("wrk.method = 'POST'\nwrk.body = [[{body}]]\nwrk.headers['Authorization'] = 'Bearer {token}'\n")
}

/// Returns wrk's report.
async fn run(url: &str, lua: &str, connections: usize, duration: Duration) -> Result<String> {
    let script = tempfile::NamedTempFile::new()?;
    std::fs::write(script.path(), lua)?;
    let mut wrk = Command::new("wrk");
    wrk.args([
        "-t1",
        "--timeout=10s",
        &format!("-c{connections}"),
        &format!("-d{}s", duration.as_secs()),
        "-s",
    ]);
    let output =
        wrk.kill_on_drop(true).arg(script.path()).arg(url).output().await.context("cannot run wrk")?;
    let report = String::from_utf8_lossy(&output.stdout);
    ensure!(
        output.status.success() && !report.contains("Non-2xx") && !report.contains("Socket errors"),
        "wrk: {report}"
    );
    Ok(report.into())
}
