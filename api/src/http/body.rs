//! Reading a request's body, with limits on its size, its read time, and the memory of all bodies together.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::http::StatusCode;
use bytes::Bytes;
use http_body_util::BodyExt;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::App;

pub const MAX_REQUEST_BYTES: usize = 16 << 20;
const READ_TIMEOUT: Duration = Duration::from_secs(60);
/// Bodies up to this size do not count against the budget, so large ones cannot crowd them out. Only
/// the number of connections limits them.
const SMALL_BYTES: usize = 16 << 10;

/// Why a body cannot be used. The error's text is written for the client.
#[derive(Debug, thiserror::Error)]
pub enum BodyError {
    #[error("The body may have at most {0} bytes.")]
    TooLarge(usize),
    #[error("The body did not arrive within {} seconds.", READ_TIMEOUT.as_secs())]
    TimedOut,
    #[error("The body ended early, or its chunks are malformed.")]
    Broken,
    #[error("The server is holding too many large requests. Try again.")]
    Busy,
    #[error("The body is not JSON: {0}.")]
    NotJson(String),
    /// The body is JSON, but does not have the expected shape.
    #[error("{0}")]
    Invalid(String),
}

impl BodyError {
    /// A stable error code.
    pub fn code(&self) -> &'static str {
        self.entry().0
    }

    pub fn status(&self) -> StatusCode {
        self.entry().1
    }

    fn entry(&self) -> (&'static str, StatusCode) {
        match self {
            Self::TooLarge(_) => ("too_large", StatusCode::PAYLOAD_TOO_LARGE),
            Self::TimedOut => ("request_timeout", StatusCode::REQUEST_TIMEOUT),
            Self::Broken => ("bad_request", StatusCode::BAD_REQUEST),
            Self::Busy => ("unavailable", StatusCode::SERVICE_UNAVAILABLE),
            Self::NotJson(_) => ("invalid_json", StatusCode::BAD_REQUEST),
            Self::Invalid(_) => ("invalid_value", StatusCode::UNPROCESSABLE_ENTITY),
        }
    }
}

pub(crate) struct BodyBudget(Arc<Semaphore>);

/// A body as it was sent. It counts against the memory budget until it is dropped, so keep it while the
/// request is being handled.
pub struct Payload {
    bytes: Bytes,
    _permit: Option<OwnedSemaphorePermit>,
}

impl Deref for Payload {
    type Target = Bytes;

    fn deref(&self) -> &Bytes {
        &self.bytes
    }
}

impl App {
    /// Reads a body of at most `limit` bytes. The bytes may share the connection's buffer, so copy any
    /// that are kept for long.
    pub async fn read_body(&self, body: Body, limit: usize) -> Result<Payload, BodyError> {
        if body.size_hint().lower() > limit as u64 {
            return Err(BodyError::TooLarge(limit));
        }
        tokio::time::timeout(READ_TIMEOUT, self.bodies.read(body, limit))
            .await
            .map_err(|_| BodyError::TimedOut)?
    }
}

impl BodyBudget {
    pub fn new(bytes: usize) -> Self {
        Self(Arc::new(Semaphore::new(bytes.min(Semaphore::MAX_PERMITS))))
    }

    async fn read(&self, mut body: Body, limit: usize) -> Result<Payload, BodyError> {
        let (mut joined, mut permit) = (Vec::new(), None);
        while let Some(frame) = body.frame().await {
            let Ok(chunk) = frame.map_err(|_| BodyError::Broken)?.into_data() else { continue };
            let size = joined.len() + chunk.len();
            if size > limit {
                return Err(BodyError::TooLarge(limit));
            }
            if size > SMALL_BYTES {
                self.grow(&mut permit, chunk.len())?;
            }
            if joined.is_empty() && body.is_end_stream() {
                return Ok(Payload { bytes: chunk, _permit: permit });
            }
            joined.extend_from_slice(&chunk);
        }
        Ok(Payload { bytes: joined.into(), _permit: permit })
    }

    fn grow(&self, permit: &mut Option<OwnedSemaphorePermit>, bytes: usize) -> Result<(), BodyError> {
        let bytes = u32::try_from(bytes).map_err(|_| BodyError::Busy)?;
        let more = self.0.clone().try_acquire_many_owned(bytes).map_err(|_| BodyError::Busy)?;
        match permit {
            Some(permit) => permit.merge(more),
            None => *permit = Some(more),
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn large_bodies_share_a_budget_and_small_ones_do_not() {
        let budget = BodyBudget::new(100_000);
        let read = |size| budget.read(Body::from(vec![0; size]), MAX_REQUEST_BYTES);
        let held = read(100_000).await.unwrap();
        assert!(matches!(read(50_000).await, Err(BodyError::Busy)));
        assert_eq!(read(1000).await.unwrap().len(), 1000);
        drop(held);
        assert_eq!(read(50_000).await.unwrap().len(), 50_000);
    }
}
