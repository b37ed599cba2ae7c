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
    let script = tempfile::NamedTempFile::new()?;
    let lua = format!(
        "wrk.method = 'POST'\nwrk.body = [[{body}]]\nwrk.headers['Authorization'] = 'Bearer {token}'\n"
    );
    std::fs::write(script.path(), lua)?;
    let started = Instant::now();
    let mut wrk = Command::new("wrk");
    wrk.args([
        "-t1",
        "--timeout=10s",
        &format!("-c{connections}"),
        &format!("-d{}s", duration.as_secs()),
        "-s",
    ]);
    let output = wrk.arg(script.path()).arg(url).output().await.context("cannot run wrk")?;
    let report = String::from_utf8_lossy(&output.stdout);
    ensure!(
        output.status.success() && !report.contains("Non-2xx") && !report.contains("Socket errors"),
        "wrk: {report}"
    );
    Ok(started.elapsed())
}
