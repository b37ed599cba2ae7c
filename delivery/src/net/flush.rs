//! Notices bytes that a stream has accepted, and not passed on yet.
//!
//! TLS keeps up to 64 KiB when the socket is full. hyper counts a request as written before that has gone.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

pub(super) struct WatchFlush<S> {
    stream: S,
    is_unflushed: Arc<AtomicBool>,
}

impl<S> WatchFlush<S> {
    /// The flag is set from a write until the next flush has ended, or the stream is dropped.
    pub fn new(stream: S) -> (Self, Arc<AtomicBool>) {
        let is_unflushed = Arc::<AtomicBool>::default();
        (Self { stream, is_unflushed: is_unflushed.clone() }, is_unflushed)
    }
}

impl<S> Drop for WatchFlush<S> {
    fn drop(&mut self) {
        self.is_unflushed.store(false, Relaxed);
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for WatchFlush<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, into)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for WatchFlush<S> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.is_unflushed.store(true, Relaxed);
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.is_unflushed.store(true, Relaxed);
        Pin::new(&mut self.stream).poll_write_vectored(cx, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = Pin::new(&mut self.stream).poll_flush(cx);
        self.is_unflushed.store(flushed.is_pending(), Relaxed);
        flushed
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
