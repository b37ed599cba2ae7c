//! How a connection ends, and what the client is told.

use std::time::Duration;

use axum::http::StatusCode;
use belfry_broker::{Class, Error};
use futures_util::{SinkExt, StreamExt};
use serde_json::Value;
use tokio::time::timeout;
use tokio_tungstenite::tungstenite;
use tokio_tungstenite::tungstenite::protocol::CloseFrame;
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;

use super::frame::error_frame;
use crate::dialect::ringcentral::error::Failure;
use crate::http::{Socket, discard_input};

const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) enum CloseReason {
    /// The client has left, or stopped answering.
    Gone,
    Draining,
    FrameTooLarge,
    Failed(Failure),
}

impl From<tungstenite::Error> for CloseReason {
    fn from(error: tungstenite::Error) -> Self {
        match error {
            tungstenite::Error::Capacity(_) => Self::FrameTooLarge,
            _ => Self::Gone,
        }
    }
}

impl From<Error> for CloseReason {
    fn from(error: Error) -> Self {
        let (status, code) = match error.code.class() {
            Class::Unauthenticated => (StatusCode::UNAUTHORIZED, "WSG-401"),
            Class::RateLimited => (StatusCode::TOO_MANY_REQUESTS, "WSG-429"),
            Class::Unavailable | Class::Internal => {
                tracing::error!(%error, "a RingCentral socket failed");
                (StatusCode::SERVICE_UNAVAILABLE, "WSG-503")
            }
            _ => (StatusCode::FORBIDDEN, "WSG-403"),
        };
        Self::Failed(Failure::new(status, code, error.detail))
    }
}

impl From<Failure> for CloseReason {
    fn from(failure: Failure) -> Self {
        match failure.cause {
            Some(cause) => (*cause).into(),
            None => Self::Failed(failure),
        }
    }
}

impl CloseReason {
    pub async fn send(self, socket: &mut Socket) {
        let closing = async {
            let code = match self {
                Self::Gone => {
                    // This fails if the client has closed first. The flush then sends the reply to its
                    // close frame.
                    _ = socket.close(None).await;
                    return socket.flush().await;
                }
                Self::FrameTooLarge => {
                    let reason = "A frame may have at most 256 KiB.".into();
                    socket.close(Some(CloseFrame { code: CloseCode::Size, reason })).await?;
                    return Ok(discard_input(socket).await?);
                }
                Self::Draining => CloseCode::Away,
                Self::Failed(failure) => {
                    socket.feed(error_frame(Value::Null, &failure)).await?;
                    CloseCode::Normal
                }
            };
            socket.close(Some(CloseFrame { code, reason: "".into() })).await?;
            // Closing with unread input would reset the connection, and could lose the error.
            while socket.next().await.transpose()?.is_some() {}
            Ok(())
        };
        // If this fails, there is no client left to tell.
        _ = timeout(CLOSE_TIMEOUT, closing).await;
    }
}
