//! One WebSocket, which sends envelopes and receives acknowledgements. Neither direction waits for the other.

use std::convert::Infallible;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use axum::extract::Request;
use axum::response::Response;
use bytes::Bytes;
use futures_util::future::poll_fn;
use futures_util::{SinkExt, StreamExt};
use serde::Deserialize;
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, sleep, timeout};
use tokio_tungstenite::tungstenite::error::ProtocolError;
use tokio_tungstenite::tungstenite::protocol::CloseFrame;
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;
use tokio_tungstenite::tungstenite::{Error, Message};

use super::reader::{End, Reader};
use crate::http::{App, Socket, Upgrade, discard_input};
use crate::native::problem::Result;
use crate::native::value::Object;

const MAX_CLIENT_FRAME_BYTES: usize = 4096;
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);
/// The longest reason that fits in a close frame.
const MAX_REASON_BYTES: usize = 123;

pub(super) fn accept(app: &App, mut request: Request, reader: Box<Reader>) -> Result<Response> {
    let (ping_interval, peer_timeout) = (app.settings.ping_interval, app.peer_timeout());
    Ok(Upgrade::of(&mut request)?.accept(app, MAX_CLIENT_FRAME_BYTES, move |socket| {
        Box::new(Session { socket, reader, ping_interval, peer_timeout, last_received_at: Instant::now() })
            .run()
    }))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Ack {
    /// Envelopes that Belfry itself generates have a null position. A simple client acknowledges those too.
    #[serde(deserialize_with = "Option::deserialize")]
    ack: Option<u64>,
}

struct Session {
    socket: Socket,
    reader: Box<Reader>,
    ping_interval: Duration,
    peer_timeout: Duration,
    last_received_at: Instant,
}

enum Stop {
    /// The client has closed the socket, or is gone.
    Left,
    Close(End),
}

impl From<End> for Stop {
    fn from(end: End) -> Self {
        Self::Close(end)
    }
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        tracing::debug!(%error, "a socket failed");
        match error {
            Error::Capacity(_) => End(1009, "A frame may have at most 4 KiB.".into()).into(),
            Error::Utf8(_) => End(1007, "A text frame must be UTF-8.".into()).into(),
            Error::Protocol(error) if error != ProtocolError::ResetWithoutClosingHandshake => {
                End(1002, error.to_string().into()).into()
            }
            _ => Self::Left,
        }
    }
}

impl Session {
    async fn run(mut self: Box<Self>) {
        let Err(stop) = self.relay().await;
        if let Stop::Close(end) = stop {
            // The future is boxed, so that an open socket does not hold the memory needed for closing.
            _ = Box::pin(timeout(CLOSE_TIMEOUT, self.close(end))).await;
        }
    }

    async fn relay(&mut self) -> Result<Infallible, Stop> {
        let mut ping = pin!(sleep(self.ping_interval));
        let mut may_have_more = true;
        loop {
            let outbox = self.socket.get_mut();
            if may_have_more && outbox.is_empty() {
                may_have_more = self.reader.next_batch(|_, envelope| outbox.push_text(envelope)).await?;
                if may_have_more && outbox.is_empty() {
                    continue;
                }
            }
            let writing = !outbox.is_empty();
            tokio::select! {
                biased;
                () = &mut ping => {
                    ping.set(sleep(self.ping_interval));
                    self.ping()?;
                }
                frame = poll_fn(|cx| poll_both_ways(&mut self.socket, writing, cx)) => {
                    if let Some(frame) = frame? {
                        self.receive(&frame)?;
                    }
                }
                () = self.reader.changed() => {
                    may_have_more = true;
                    if writing {
                        self.reader.check()?;
                    }
                }
            }
        }
    }

    fn ping(&mut self) -> Result<(), Stop> {
        if self.socket.get_mut().take_unblocked() {
            self.last_received_at = Instant::now();
        }
        if self.last_received_at.elapsed() > self.peer_timeout {
            return Err(End(4408, "no answer to pings".into()).into());
        }
        self.socket.get_mut().push_ping();
        Ok(())
    }

    fn receive(&mut self, frame: &Message) -> Result<(), Stop> {
        self.last_received_at = Instant::now();
        let json: &Bytes = match frame {
            Message::Text(text) => text.as_ref(),
            Message::Binary(bytes) => bytes,
            Message::Ping(_) | Message::Pong(_) | Message::Frame(_) => return Ok(()),
            Message::Close(_) => return Err(End(1000, "".into()).into()),
        };
        let Object(Ack { ack }) = serde_json::from_slice(json)
            .map_err(|_| End(4400, r#"The only frame to send is {"ack":position}."#.into()))?;
        Ok(ack.map_or(Ok(()), |position| self.reader.ack(position))?)
    }

    /// Sends a close frame, or answers the client's. Acknowledgements that are already on their way
    /// still count.
    async fn close(&mut self, End(code, reason): End) {
        let reason = reason[..reason.floor_char_boundary(MAX_REASON_BYTES)].into();
        // This fails if the client has closed first or is gone. The reads below handle both cases.
        _ = self.socket.feed(Message::Close(Some(CloseFrame { code: code.into(), reason }))).await;
        loop {
            let writing = !self.socket.get_ref().is_empty();
            match poll_fn(|cx| poll_both_ways(&mut self.socket, writing, cx)).await {
                Ok(Some(frame)) => _ = self.receive(&frame),
                Ok(None) => {}
                Err(_) => break,
            }
        }
        _ = match CloseCode::from(code) {
            CloseCode::Size => discard_input(&mut self.socket).await,
            _ => self.socket.get_mut().shutdown().await,
        };
    }
}

/// Yields a frame from the client. If `writing`, it yields `None` once everything has been written.
fn poll_both_ways(
    socket: &mut Socket,
    writing: bool,
    cx: &mut Context<'_>,
) -> Poll<Result<Option<Message>, Stop>> {
    let flushed = Pin::new(socket.get_mut()).poll_flush(cx).map_err(Error::Io)?.is_ready();
    match socket.poll_next_unpin(cx) {
        Poll::Ready(frame) => Poll::Ready(Ok(Some(frame.ok_or(Stop::Left)??))),
        Poll::Pending if writing && flushed => Poll::Ready(Ok(None)),
        Poll::Pending => Poll::Pending,
    }
}
