//! Upgrading a request to a WebSocket with small buffers. The server owns the socket's task.

use axum::body::Body;
use axum::extract::Request;
use axum::response::Response;
use belfry_broker::{Error, Result};
use hyper::upgrade::{OnUpgrade, Upgraded};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncWriteExt, copy, sink};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::handshake::server::create_response_with_body;
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};

use super::App;
use super::Outbox;

/// The default of 128 KiB would be most of an idle socket's memory.
const READ_BUFFER_BYTES: usize = 1024;

pub type Socket = WebSocketStream<Outbox<TokioIo<Upgraded>>>;

/// Stops writing, and discards input until the client disconnects. Closing with the rest of a refused
/// frame unread would reset the connection, and the client might never see the reason. Call this with a
/// timeout.
pub async fn discard_input(socket: &mut Socket) -> std::io::Result<()> {
    socket.get_mut().shutdown().await?;
    copy(socket.get_mut(), &mut sink()).await.map(drop)
}

/// A valid WebSocket handshake that has not been answered yet.
pub struct Upgrade {
    reply: Response,
    connection: OnUpgrade,
}

impl Upgrade {
    pub fn of(request: &mut Request) -> Result<Self> {
        let reply = create_response_with_body(request, Body::empty).ok();
        let (reply, connection) = reply.zip(request.extensions_mut().remove()).ok_or_else(|| {
            Error::invalid("This is a WebSocket. Connect with a WebSocket client (version 13, HTTP/1.1).")
        })?;
        Ok(Self { reply, connection })
    }

    /// Returns the reply to send. After that, `run` gets the socket, and must return once the broker is
    /// draining. Reading a message of more than `max_message` bytes gives an error.
    pub fn accept<F: Future<Output = ()> + Send + 'static>(
        self,
        app: &App,
        max_message: usize,
        run: impl FnOnce(Socket) -> F + Send + 'static,
    ) -> Response {
        let config = WebSocketConfig::default()
            .read_buffer_size(READ_BUFFER_BYTES)
            .max_message_size(Some(max_message))
            .max_frame_size(Some(max_message));
        let (connection, tasks) = (self.connection, app.tasks.clone());
        app.tasks.spawn(async move {
            match connection.await {
                Ok(io) => {
                    let socket =
                        Socket::from_raw_socket(Outbox::new(TokioIo::new(io)), Role::Server, Some(config))
                            .await;
                    // This is a separate task, so that an idle socket does not keep the handshake's memory.
                    tasks.spawn(run(socket));
                }
                Err(error) => tracing::debug!(%error, "a client left during its WebSocket handshake"),
            }
        });
        self.reply
    }
}
