//! One HTTP/1.1 connection, which has no task of its own.
//!
//! hyper's client is two halves joined by channels: one takes requests, and a driver does the I/O. Here
//! whoever holds the connection polls both, so a request wakes its task only when the socket is ready.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::task::AtomicWaker;
use http::Response;
use http_body_util::Full;
use hyper::body::{Body, Incoming};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::Instant;

use super::flush::WatchFlush;
use super::{IDLE_TIMEOUT, MAX_AGE, MAX_HEADERS};
use crate::request::PreparedRequest;

pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

type Socket = TokioIo<WatchFlush<Box<dyn Stream>>>;

pub(super) struct Connection {
    /// Dropped before the driver, which then closes the connection.
    requests: http1::SendRequest<Full<Bytes>>,
    driver: Driver,
    is_unflushed: Arc<AtomicBool>,
    opened_at: Instant,
    /// When it was last given to the pool.
    pub kept_at: Option<Instant>,
}

pub(super) struct NoReply {
    pub error: hyper::Error,
    /// The connection had closed before any of the request was written, so the request can go on another.
    pub is_unsent: bool,
}

impl Connection {
    pub async fn over(stream: Box<dyn Stream>) -> hyper::Result<Box<Self>> {
        let (stream, is_unflushed) = WatchFlush::new(stream);
        let (requests, io) = http1::Builder::new()
            // The status of a reply counts, however untidy its headers are (RFC 9112, 5.1 and 5.2).
            .allow_obsolete_multiline_headers_in_responses(true)
            .allow_spaces_after_header_name_in_responses(true)
            .ignore_invalid_headers_in_responses(true)
            .max_headers(MAX_HEADERS)
            // The head and the body go in one system call, without a copy.
            .writev(true)
            .handshake(TokioIo::new(stream))
            .await?;
        let relay = Arc::<Relay>::default();
        let driver = Driver { io: Some(io), waker: relay.clone().into(), relay };
        Ok(Box::new(Self { requests, driver, is_unflushed, opened_at: Instant::now(), kept_at: None }))
    }

    /// Returns at the head of the reply. An unsent request is left as it was.
    pub async fn send(&mut self, request: &mut PreparedRequest) -> Result<Response<Incoming>, NoReply> {
        let mut reply = pin!(self.requests.try_send_request(request.take_message().map(Full::new)));
        let reply = poll_fn(|cx| self.driver.poll_until(cx, |cx| reply.as_mut().poll(cx))).await;
        reply.map_err(|mut failure| {
            let unsent = failure.take_message();
            let is_unsent = unsent.is_some();
            if let Some(message) = unsent {
                request.headers = message.into_parts().0.headers;
            }
            NoReply { error: failure.into_error(), is_unsent }
        })
    }

    /// The next part of a reply's body. `None` once it has ended or broken off.
    pub async fn chunk(&mut self, body: &mut Incoming) -> Option<Bytes> {
        let mut body = pin!(body);
        let frame = poll_fn(|cx| self.driver.poll_until(cx, |cx| body.as_mut().poll_frame(cx))).await;
        frame?.ok()?.into_data().ok()
    }

    /// Whether it can take another request.
    pub fn is_ready(&self) -> bool {
        self.requests.is_ready() && !self.is_unflushed.load(SeqCst)
    }

    /// Writes what is left of the request, and returns when the connection is ready or closed.
    pub async fn finish(&mut self) {
        let mut is_done = |cx: &mut Context<'_>| match self.requests.poll_ready(cx) {
            Poll::Ready(_) if !self.is_unflushed.load(SeqCst) => Poll::Ready(()),
            _ => Poll::Pending,
        };
        poll_fn(|cx| self.driver.poll_until(cx, &mut is_done)).await;
    }

    /// For an idle connection: whether the peer has closed it, or has sent something unasked.
    pub fn has_ended(&mut self) -> bool {
        if self.driver.relay.is_woken.load(SeqCst) {
            self.driver.advance();
        }
        !self.is_ready()
    }

    pub fn has_expired(&self, now: Instant) -> bool {
        now >= self.opened_at + MAX_AGE || self.kept_at.is_some_and(|time| now >= time + IDLE_TIMEOUT)
    }
}

struct Driver {
    /// `None` once the connection has ended.
    io: Option<http1::Connection<Socket, Full<Bytes>>>,
    relay: Arc<Relay>,
    /// Wakes the relay.
    waker: Waker,
}

impl Driver {
    fn advance(&mut self) {
        self.relay.is_woken.store(false, SeqCst);
        // hyper hands an error to the request that it concerns, at the latest when this half is dropped.
        if self.io.as_mut().is_some_and(|io| io.poll_unpin(&mut Context::from_waker(&self.waker)).is_ready())
        {
            self.io = None;
        }
    }

    /// Does the I/O that `wanted` waits for.
    fn poll_until<T>(
        &mut self,
        cx: &Context<'_>,
        wanted: impl FnOnce(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        self.relay.task.take();
        self.advance();
        let poll = wanted(&mut Context::from_waker(&self.waker));
        if poll.is_pending() {
            self.relay.task.register(cx.waker());
            if self.relay.is_woken.load(SeqCst) {
                self.relay.task.wake();
            }
        }
        poll
    }
}

impl Drop for Driver {
    /// Lets TLS send its closing alert, if the socket takes it at once.
    fn drop(&mut self) {
        self.relay.task.take();
        self.advance();
    }
}

/// The only waker that hyper and the socket see. It passes a wake-up on only while a task waits, so the
/// halves do not wake the task that is polling them, and an idle connection does not wake its last user.
#[derive(Default)]
struct Relay {
    is_woken: AtomicBool,
    task: AtomicWaker,
}

impl Wake for Relay {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.is_woken.store(true, SeqCst);
        self.task.wake();
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt, BufWriter};

    use super::*;
    use crate::request::Target;

    /// The buffer stands for that of TLS.
    #[tokio::test]
    async fn a_request_that_is_answered_early_is_not_finished_while_the_stream_holds_some_of_it() {
        const SIZE: usize = 10_000;
        let (ours, mut theirs) = tokio::io::duplex(100);
        let mut connection =
            Connection::over(Box::new(BufWriter::with_capacity(2 * SIZE, ours))).await.unwrap();
        let mut request = PreparedRequest {
            method: http::Method::POST,
            target: Target::of(&"http://localhost/".parse().unwrap()).unwrap(),
            headers: http::HeaderMap::new(),
            body: vec![0; SIZE].into(),
            timeout: MAX_AGE,
        };
        let answer = async {
            theirs.read_u8().await.unwrap();
            theirs.write_all(b"HTTP/1.1 204 No Content\r\n\r\n").await.unwrap();
        };
        assert!(tokio::join!(connection.send(&mut request), answer).0.is_ok());
        assert!(!connection.is_ready());

        let mut rest = Vec::new();
        let finish = async move { connection.finish().await };
        tokio::join!(finish, theirs.read_to_end(&mut rest)).1.unwrap();
        assert!(rest.ends_with(&[0; SIZE]));
    }
}
