//! The server under test, and a client for it. Its settings are the defaults, except that loopback
//! endpoints are allowed.

use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use axum::body::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use reqwest::Method;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::Harness;
use crate::process::{Process, free_port, until};

pub const KEY: &str = "bench.0123456789abcdefghijklmnopqrstuv";
const AT_ONCE: usize = 64;

/// A message whose data is a JSON object of `bytes` bytes.
pub fn message(bytes: usize) -> String {
    format!(r#"{{"type":"bench.event","data":{{"text":"{}"}}}}"#, "x".repeat(bytes - r#"{"text":""}"#.len()))
}

/// The settings of the webhook `n` at the server `base`.
pub fn webhook(base: &str, n: usize, encrypted: bool) -> Value {
    let endpoint = format!("{base}/{n}");
    json!({"transport": "webhook", "endpoint": endpoint, "skip_confirmation": true, "encrypted": encrypted})
}

pub struct Belfry {
    pub process: Process,
    pub port: u16,
    /// From starting the process to the first 200 from `/readyz`.
    pub ready_in: Duration,
    pub http: reqwest::Client,
    command: Command,
    folder: TempDir,
}

impl Belfry {
    /// A server with the topic `bench`.
    pub async fn start(harness: &Harness, settings: &[(&str, &str)], topic: Value) -> Result<Self> {
        let (folder, port) = (tempfile::tempdir()?, free_port()?);
        let mut command = Command::new(&harness.args.binary);
        command
            .args(["serve", "--listen", &format!("127.0.0.1:{port}")])
            .current_dir(folder.path())
            .env_clear();
        let usual = [
            ("BELFRY_ADMIN_KEY", KEY),
            ("BELFRY_ALLOW_NETWORKS", "127.0.0.0/8"),
            ("BELFRY_LOG_LEVEL", "warn"),
        ];
        command.envs(usual).envs(settings.iter().copied()).stdout(Stdio::null());
        let http = reqwest::Client::builder().no_proxy().build()?;
        let (process, ready_in) = launch(&mut command, &http, port).await?;
        let server = Self { process, port, ready_in, http, command, folder };
        server.call::<Value>(Method::PUT, "/topics/bench", topic.to_string()).await?;
        Ok(server)
    }

    pub async fn plain(harness: &Harness) -> Result<Self> {
        Self::start(harness, &[], json!({})).await
    }

    pub async fn restart(&mut self) -> Result<()> {
        self.process.terminate().await?;
        (self.process, self.ready_in) = launch(&mut self.command, &self.http, self.port).await?;
        Ok(())
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}/api/v1{path}", self.port)
    }

    pub fn database_file(&self) -> PathBuf {
        self.folder.path().join("belfry-data/belfry.db")
    }

    /// Any refusal is an error.
    pub async fn send(&self, token: &str, method: Method, path: &str, body: String) -> Result<Bytes> {
        let reply = self.http.request(method, self.url(path)).bearer_auth(token).body(body).send().await?;
        let (status, body) = (reply.status(), reply.bytes().await?);
        ensure!(status.is_success(), "{path} answered {status}: {}", String::from_utf8_lossy(&body));
        Ok(body)
    }

    pub async fn call<T: DeserializeOwned>(&self, method: Method, path: &str, body: String) -> Result<T> {
        Ok(serde_json::from_slice(&self.send(KEY, method, path, body).await?)?)
    }

    pub async fn get(&self, path: &str) -> Result<Value> {
        self.call(Method::GET, path, String::new()).await
    }

    /// The value of a series without labels.
    pub async fn metric(&self, name: &str) -> Result<f64> {
        let scrape = self.http.get(format!("http://127.0.0.1:{}/metrics", self.port)).bearer_auth(KEY);
        let text = scrape.send().await?.error_for_status()?.text().await?;
        let value = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
        Ok(value.with_context(|| format!("there is no metric {name}"))?.parse()?)
    }

    pub async fn post(&self, path: &str, body: Value) -> Result<Value> {
        self.call(Method::POST, path, body.to_string()).await
    }

    /// How many messages the topic has stored.
    pub async fn stored(&self) -> Result<u64> {
        let topic = self.get("/topics/bench").await?;
        topic["next_position"].as_u64().context("the topic has no next position")
    }

    /// Creates `count` subscriptions, and returns the path of each.
    pub async fn subscribe(&self, count: usize, settings: impl Fn(usize) -> Value) -> Result<Vec<String>> {
        let create = async |n| {
            let created = self.post("/topics/bench/subscriptions", settings(n)).await?;
            Ok(format!("/subscriptions/{}", created["id"].as_str().context("a subscription has no id")?))
        };
        stream::iter(0..count).map(create).buffer_unordered(AT_ONCE).try_collect().await
    }

    pub async fn webhooks(&self, count: usize, base: &str, encrypted: bool) -> Result<Vec<String>> {
        self.subscribe(count, |n| webhook(base, n, encrypted)).await
    }

    /// Posts to the same action of each subscription.
    pub async fn act(&self, subscriptions: &[String], action: &str) -> Result<()> {
        let act = async |path: &String| self.post(&format!("{path}{action}"), json!({})).await.map(drop);
        stream::iter(subscriptions).map(act).buffer_unordered(AT_ONCE).try_collect().await
    }

    /// Publishes 1 KiB messages in batches of 100.
    pub async fn fill(&self, count: usize) -> Result<()> {
        let publish = async |first: usize| {
            let batch =
                format!(r#"{{"messages":[{}]}}"#, vec![message(1024); (count - first).min(100)].join(","));
            self.call::<serde::de::IgnoredAny>(Method::POST, "/topics/bench/messages/batch", batch)
                .await
                .map(drop)
        };
        stream::iter((0..count).step_by(100)).map(publish).buffer_unordered(8).try_collect().await
    }

    /// Publishes one message per request. Returns the number stored, and the time that it took.
    pub async fn publish_for(&self, harness: &Harness, connections: usize) -> Result<(u64, Duration)> {
        let before = self.stored().await?;
        let url = self.url("/topics/bench/messages");
        let took = crate::wrk::post(&url, KEY, &message(1024), connections, harness.duration()).await?;
        Ok((self.stored().await? - before, took))
    }

    pub async fn publish_rate(&self, harness: &Harness, connections: usize) -> Result<f64> {
        let (stored, took) = self.publish_for(harness, connections).await?;
        Ok(stored as f64 / took.as_secs_f64())
    }
}

async fn launch(command: &mut Command, http: &reqwest::Client, port: u16) -> Result<(Process, Duration)> {
    let started = Instant::now();
    let mut process = Process::spawn(command)?;
    until("the server to be ready", async || {
        ensure!(process.0.try_wait()?.is_none(), "the server exited");
        let reply = http.get(format!("http://127.0.0.1:{port}/readyz")).send().await;
        Ok(reply.is_ok_and(|reply| reply.status().is_success()))
    })
    .await?;
    Ok((process, started.elapsed()))
}
