//! Loopback peers for the transports' unit tests.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
    task::JoinSet,
};
use tokio_util::task::AbortOnDropHandle;

use crate::request::Sms;

pub const PATIENCE: Duration = Duration::from_secs(60);

pub fn sms(text: &str) -> Sms {
    Sms { to: "+14155550100".into(), text: text.into(), reference: "ref1".into(), timeout: PATIENCE }
}

/// What a peer has been sent, and over how many connections.
#[derive(Default)]
pub struct Seen {
    pub connections: usize,
    pub requests: Vec<String>,
}

pub struct Peer {
    pub address: SocketAddr,
    pub seen: Arc<Mutex<Seen>>,
    _task: AbortOnDropHandle<()>,
}

impl Peer {
    pub async fn start<F: Future<Output = Option<()>> + Send + 'static>(
        serve: impl Fn(BufReader<TcpStream>, Arc<Mutex<Seen>>) -> F + Send + 'static,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let seen = Arc::<Mutex<Seen>>::default();
        let shared = seen.clone();
        let task = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                shared.lock().connections += 1;
                connections.spawn(serve(BufReader::new(stream), shared.clone()));
            }
        });
        Self { address, seen, _task: AbortOnDropHandle::new(task) }
    }

    /// Answers every HTTP request with these bytes.
    pub async fn http_raw(reply: String) -> Self {
        Self::start(move |mut stream, seen| {
            let reply = reply.clone();
            async move {
                loop {
                    let request = read_request(&mut stream).await?;
                    seen.lock().requests.push(request);
                    stream.write_all(reply.as_bytes()).await.ok()?;
                }
            }
        })
        .await
    }

    /// `head` is the status, and any further header lines.
    pub async fn http(head: &str, body: &str) -> Self {
        let length = body.len();
        Self::http_raw(format!("HTTP/1.1 {head}\r\ncontent-length: {length}\r\n\r\n{body}")).await
    }

    pub fn requests(&self) -> Vec<String> {
        self.seen.lock().requests.clone()
    }
}

/// Reads lines up to and including `end`.
pub async fn read_through(stream: &mut BufReader<TcpStream>, end: &str) -> Option<String> {
    let mut text = String::new();
    while !text.ends_with(end) {
        stream.read_line(&mut text).await.ok().filter(|n| *n > 0)?;
    }
    Some(text)
}

pub async fn read_request(stream: &mut BufReader<TcpStream>) -> Option<String> {
    let head = read_through(stream, "\r\n\r\n").await?;
    let length = head.lines().find_map(|line| line.strip_prefix("content-length: "));
    let mut body = vec![0; length.map_or(0, |length| length.parse().unwrap())];
    stream.read_exact(&mut body).await.ok()?;
    Some(head + &String::from_utf8_lossy(&body))
}
