//! Adds `Connection: close` to a reply that is sent before the request's body has been read. Such a
//! reply ends the connection, and without the header the client would send its next request on it.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Waker};

use axum::http::header::CONNECTION;
use axum::http::{HeaderValue, Request, Response};
use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};

/// A flag that is set once the body has ended. A request without a body has no flag.
#[derive(Clone)]
pub(super) struct BodyEnd(Option<Arc<AtomicBool>>);

pub(super) struct Watched {
    body: Incoming,
    body_end: BodyEnd,
}

pub(super) fn watch(request: Request<Incoming>) -> (Request<Watched>, BodyEnd) {
    let body_end = BodyEnd((!request.body().is_end_stream()).then(Arc::default));
    (request.map(|body| Watched { body, body_end: body_end.clone() }), body_end)
}

impl BodyEnd {
    fn is_reached(&self) -> bool {
        self.0.as_ref().is_none_or(|ended| ended.load(Relaxed))
    }

    pub fn mark<B>(self, mut reply: Response<B>) -> Response<B> {
        if !self.is_reached() {
            reply.headers_mut().entry(CONNECTION).or_insert(HeaderValue::from_static("close"));
        }
        reply
    }
}

impl Body for Watched {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let frame = Pin::new(&mut self.body).poll_frame(cx);
        if let Some(ended) = &self.body_end.0
            && (matches!(frame, Poll::Ready(None)) || self.body.is_end_stream())
        {
            ended.store(true, Relaxed);
        }
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

/// A small body has usually arrived with the head. Reading it here lets a refused client keep its connection.
impl Drop for Watched {
    fn drop(&mut self) {
        if !self.body_end.is_reached() {
            _ = Pin::new(self).poll_frame(&mut Context::from_waker(Waker::noop()));
        }
    }
}
