//! The write side of a WebSocket.
//!
//! The WebSocket library copies every frame into a buffer that never shrinks, so a socket would keep
//! its peak memory for good. Frames queued here use no memory once they are written, and large ones are
//! shared between sockets. The library's own frames join the same queue whole, so they are never
//! written in the middle of another frame.

use std::collections::VecDeque;
use std::io;
use std::mem::take;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_tungstenite::tungstenite::protocol::frame::FrameHeader;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{Control, Data, OpCode};

const MAX_COPIED_BYTES: usize = 16 << 10;
/// How many bytes the library may queue while the peer is not reading. They are mostly pongs.
const MAX_BYTES_WHILE_BLOCKED: usize = 64 << 10;

pub struct Outbox<S> {
    stream: S,
    chunks: VecDeque<Bytes>,
    /// Small frames that come after `chunks`, joined so that they need only one write.
    joined: Vec<u8>,
    /// Set while the peer is not reading. It counts the bytes that the library has queued since then.
    blocked: Option<usize>,
    unblocked: bool,
}

impl<S: AsyncWrite + Unpin> Outbox<S> {
    pub(super) fn new(stream: S) -> Self {
        Self { stream, chunks: VecDeque::new(), joined: Vec::new(), blocked: None, unblocked: false }
    }

    /// Queues a text frame for the next flush. `text` must be UTF-8. The caller bounds the queue.
    pub fn push_text(&mut self, text: Bytes) {
        let header = FrameHeader { opcode: OpCode::Data(Data::Text), ..FrameHeader::default() };
        let copied = text.len() <= MAX_COPIED_BYTES;
        self.joined.reserve(header.len(text.len() as u64) + if copied { text.len() } else { 0 });
        header.format(text.len() as u64, &mut self.joined).expect("a vector takes every write");
        if copied {
            self.joined.extend_from_slice(&text);
        } else {
            self.chunks.extend([take(&mut self.joined).into(), text]);
        }
    }

    pub fn push_ping(&mut self) {
        let header = FrameHeader { opcode: OpCode::Control(Control::Ping), ..FrameHeader::default() };
        header.format(0, &mut self.joined).expect("a vector takes every write");
    }

    pub fn is_empty(&self) -> bool {
        self.chunks.is_empty() && self.joined.is_empty()
    }

    /// Whether a blocked write has succeeded since the last call. That shows that the peer is alive,
    /// even if our ping is still queued behind a backlog.
    pub fn take_unblocked(&mut self) -> bool {
        take(&mut self.unblocked)
    }

    fn poll_drain(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.joined.is_empty() {
            self.chunks.push_back(take(&mut self.joined).into());
        }
        while let Some(chunk) = self.chunks.front_mut() {
            let Poll::Ready(written) = Pin::new(&mut self.stream).poll_write(cx, chunk)? else {
                self.blocked.get_or_insert(0);
                return Poll::Pending;
            };
            if written == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
            self.unblocked |= self.blocked.take().is_some();
            chunk.advance(written);
            if chunk.is_empty() {
                self.chunks.pop_front();
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Outbox<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Outbox<S> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        if let Some(added) = &mut self.blocked {
            if *added > MAX_BYTES_WHILE_BLOCKED {
                return Poll::Ready(Err(io::Error::other("the client keeps sending but is not reading")));
            }
            *added += bytes.len();
        }
        self.joined.extend_from_slice(bytes);
        // The library does not flush its answer to a close, so this starts writing at once.
        _ = self.poll_drain(cx)?;
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_drain(cx))?;
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_drain(cx))?;
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use futures_util::{FutureExt, SinkExt, StreamExt};
    use tokio_tungstenite::WebSocketStream;
    use tokio_tungstenite::tungstenite::Message;
    use tokio_tungstenite::tungstenite::protocol::Role;

    use super::*;

    #[tokio::test]
    async fn a_ping_sent_during_a_blocked_write_stays_out_of_the_frame() {
        let (near, far) = tokio::io::duplex(100);
        let mut server = WebSocketStream::from_raw_socket(Outbox::new(near), Role::Server, None).await;
        let client = WebSocketStream::from_raw_socket(far, Role::Client, None).await;
        let large = "x".repeat(MAX_COPIED_BYTES + 1);
        server.get_mut().push_text("small".into());
        server.get_mut().push_text(large.clone().into());
        assert!(server.send(Message::Ping("p".into())).now_or_never().is_none());
        let (flushed, got) =
            tokio::join!(server.flush(), client.take(3).map(Result::unwrap).collect::<Vec<_>>());
        flushed.unwrap();
        assert_eq!(got, [Message::text("small"), Message::text(large), Message::Ping("p".into())]);
    }
}
