//! WebSockets on Belfry and on Nchan, with the same client. The client only counts frames, because a full
//! WebSocket client would cost more than the servers that it measures.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use super::figure::grouped;
use super::{Figure, Target, Unit};
use crate::Harness;
use crate::belfry::{Belfry, KEY, message};
use crate::nginx::Nginx;

const FRAMES: usize = 2_000_000;
const PUBLISHERS: usize = 64;

/// A socket for each of `count` subscriptions.
async fn socket_paths(server: &Belfry, count: usize) -> Result<Vec<String>> {
    let paths = server.subscribe(count, |n| json!({"transport": "websocket", "name": n.to_string()})).await?;
    Ok(paths.iter().map(|path| format!("/api/v1{path}/socket")).collect())
}

async fn connect(port: u16, paths: &[String]) -> Result<Vec<TcpStream>> {
    let open = async |path: &String| {
        let mut socket = TcpStream::connect(("127.0.0.1", port)).await?;
        let request = format!(
            "GET {path} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {KEY}\r\nConnection: Upgrade\r\n\
             Upgrade: websocket\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: YmVsZnJ5LWJlbmNoLWtleQ==\r\n\r\n"
        );
        socket.write_all(request.as_bytes()).await?;
        let mut reply = Vec::with_capacity(1024);
        while !reply.ends_with(b"\r\n\r\n") {
            ensure!(socket.read_buf(&mut reply).await? > 0, "the socket was closed");
        }
        ensure!(reply.starts_with(b"HTTP/1.1 101"), "refused: {}", String::from_utf8_lossy(&reply));
        Ok(socket)
    };
    stream::iter(paths).map(open).buffer_unordered(32).try_collect().await
}

/// Reads until `count` text frames have come whole.
async fn receive(mut socket: TcpStream, mut count: usize) -> Result<TcpStream> {
    let mut buffer = Vec::with_capacity(32 << 10);
    while count > 0 {
        ensure!(socket.read_buf(&mut buffer).await? > 0, "a socket was closed");
        let mut rest = &buffer[..];
        while let Some((kind, length)) = match *rest {
            [kind, 126, high, low, ..] => Some((kind, 4 + usize::from(u16::from_be_bytes([high, low])))),
            [kind, length @ ..126, ..] => Some((kind, 2 + usize::from(length))),
            _ => None,
        } {
            let Some(after) = rest.get(length..) else { break };
            count -= usize::from(kind == 0x81);
            rest = after;
        }
        buffer.drain(..buffer.len() - rest.len());
    }
    Ok(socket)
}

async fn frame_rate(sockets: Vec<TcpStream>, http: &reqwest::Client, url: String) -> Result<f64> {
    let messages = FRAMES / sockets.len();
    let (frames, started) = (messages * sockets.len(), Instant::now());
    let mut readers: JoinSet<_> = sockets.into_iter().map(|socket| receive(socket, messages)).collect();
    let publish = async |_| {
        http.post(&url)
            .bearer_auth(KEY)
            .body(message(256))
            .send()
            .await?
            .error_for_status()?
            .bytes()
            .await
            .map(drop)
    };
    stream::iter(0..messages).map(publish).buffer_unordered(PUBLISHERS).try_collect::<()>().await?;
    let mut finished = Vec::new();
    while let Some(socket) = tokio::time::timeout(Duration::from_secs(60), readers.join_next())
        .await
        .context("frames were lost")?
    {
        finished.push(socket??);
    }
    Ok(frames as f64 / started.elapsed().as_secs_f64())
}

pub async fn frames(harness: &Harness) -> Result<Vec<Figure>> {
    let (count, server, nchan) =
        (harness.scaled(1000), Belfry::plain(harness).await?, Nginx::start(true).await?);
    let sockets = connect(nchan.port, &vec!["/sub".into(); count]).await?;
    let theirs = frame_rate(sockets, &server.http, format!("{}/pub", nchan.url())).await?;
    let sockets = connect(server.port, &socket_paths(&server, count).await?).await?;
    let ours = frame_rate(sockets, &server.http, server.url("/topics/bench/messages")).await?;
    let figure = Figure::rate(format!("WebSocket frames, 256-byte data, {} sockets", grouped(count)), ours);
    Ok(vec![figure.beside("Nchan", theirs).target(Target::RatioAtLeast(4.0))])
}

pub async fn memory(harness: &Harness) -> Result<Vec<Figure>> {
    let count = 10_000;
    let each = async |process: &crate::process::Process, port, paths: &[String]| {
        let before = process.memory()?;
        let _sockets = connect(port, paths).await?;
        tokio::time::sleep(Duration::from_secs(1)).await;
        anyhow::Ok((process.memory()? - before) / count as f64)
    };
    let (mut server, nchan) = (Belfry::plain(harness).await?, Nginx::start(true).await?);
    let theirs = each(&nchan.process, nchan.port, &vec!["/sub".into(); count]).await?;
    let paths = socket_paths(&server, count).await?;
    // This keeps sockets from reusing memory that was freed after the subscriptions were created.
    server.restart().await?;
    let ours = each(&server.process, server.port, &paths).await?;
    let figure = Figure::new("Memory for an idle socket, at 10,000", ours, Unit::Bytes);
    Ok(vec![figure.beside("Nchan", theirs).target(Target::Under(theirs.min(8000.0)))])
}
