//! A client's TCP stream. It keeps its connection permit when it becomes a WebSocket, and times out if
//! the peer stops reading for too long.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use prometheus_client::metrics::gauge::Gauge;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Sleep, sleep, timeout};

pub(super) const LINGER: Duration = Duration::from_secs(5);
pub(super) const LINGER_SILENCE: Duration = Duration::from_millis(250);

pub(super) struct Connection {
    stream: TcpStream,
    peer_timeout: Duration,
    /// The timer that runs while a write is blocked.
    stall: Option<Pin<Box<Sleep>>>,
    open: Gauge,
    _permit: OwnedSemaphorePermit,
}

impl Connection {
    pub fn new(stream: TcpStream, permit: OwnedSemaphorePermit, open: Gauge, peer_timeout: Duration) -> Self {
        if let Err(error) = stream.set_nodelay(true) {
            tracing::debug!(%error, "cannot set TCP_NODELAY");
        }
        open.inc();
        Self { stream, peer_timeout, stall: None, open, _permit: permit }
    }

    pub async fn close(mut self) {
        linger(&mut self.stream).await;
    }

    fn watch(&mut self, cx: &mut Context<'_>, write: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        if write.is_ready() {
            self.stall = None;
            return write;
        }
        ready!(self.stall.get_or_insert_with(|| Box::pin(sleep(self.peer_timeout))).as_mut().poll(cx));
        Poll::Ready(Err(io::Error::new(io::ErrorKind::TimedOut, "the client has stopped reading")))
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.open.dec();
    }
}

/// Discards input for a while before the close. Closing with unread input resets the connection, and a
/// client that is still sending a refused body would never see the reason.
pub(super) async fn linger(stream: &mut TcpStream) {
    // This fails only if the peer has gone, which the first read detects too.
    _ = stream.shutdown().await;
    let mut discarded = vec![0; 8192];
    let discard =
        async { while let Ok(Ok(1..)) = timeout(LINGER_SILENCE, stream.read(&mut discarded)).await {} };
    _ = timeout(LINGER, discard).await;
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let write = Pin::new(&mut self.stream).poll_write(cx, bytes);
        self.watch(cx, write)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let write = Pin::new(&mut self.stream).poll_write_vectored(cx, slices);
        self.watch(cx, write)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
