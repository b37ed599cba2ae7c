//! Email to a mail server that accepts everything.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use anyhow::Result;
use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use super::Figure;
use crate::Harness;
use crate::belfry::Belfry;
use crate::process::until;

async fn converse(stream: TcpStream, taken: Arc<AtomicUsize>) -> std::io::Result<()> {
    stream.set_nodelay(true)?;
    let (mut stream, mut line, mut in_data) = (BufReader::new(stream), Vec::new(), false);
    stream.write_all(b"220 sink\r\n").await?;
    while stream.read_until(b'\n', &mut line).await? > 0 {
        let reply: &[u8] = match (in_data, &line[..]) {
            (true, b".\r\n") => {
                in_data = false;
                taken.fetch_add(1, Relaxed);
                b"250 taken\r\n"
            }
            (true, _) => b"",
            (false, b"DATA\r\n") => {
                in_data = true;
                b"354 go on\r\n"
            }
            (false, _) => b"250 ok\r\n",
        };
        stream.write_all(reply).await?;
        line.clear();
    }
    Ok(())
}

pub async fn to_a_sink(harness: &Harness) -> Result<Vec<Figure>> {
    let (listener, taken) = (TcpListener::bind("127.0.0.1:0").await?, Arc::new(AtomicUsize::new(0)));
    let url = format!("smtp://{}", listener.local_addr()?);
    let settings = [("BELFRY_SMTP_URL", &*url), ("BELFRY_SMTP_FROM", "belfry@example.com")];
    let (server, people, messages) =
        (Belfry::start(harness, &settings, json!({})).await?, harness.scaled(100), 100);
    let person =
        |n| json!({"transport": "email", "endpoint": format!("p{n}@example.org"), "skip_confirmation": true});
    server.subscribe(people, person).await?;
    let started = Instant::now();
    let mut run = std::pin::pin!(async {
        server.fill(messages).await?;
        until("the email", async || Ok(taken.load(Relaxed) >= people * messages)).await
    });
    let mut conversations = JoinSet::new();
    loop {
        tokio::select! {
            done = &mut run => break done?,
            accepted = listener.accept() => drop(conversations.spawn(converse(accepted?.0, taken.clone()))),
        }
    }
    let rate = (people * messages) as f64 / started.elapsed().as_secs_f64();
    Ok(vec![Figure::rate(format!("Email to {people} addresses, each saved as it is sent"), rate)])
}
