//! A stream of envelopes over WebSocket, which reconnects and resumes where it was.

use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use reqwest::header::{CONNECTION, SEC_WEBSOCKET_KEY, SEC_WEBSOCKET_VERSION, UPGRADE};
use reqwest::{Method, StatusCode, Upgraded};
use serde::Deserialize;
use tokio::time::{sleep, timeout};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::handshake::client::generate_key;
use tokio_tungstenite::tungstenite::protocol::{Message, Role};

use super::{Client, Result};
use crate::exit::Exit;
use crate::output::remark;

/// The close code of a socket whose subscription or topic has ended.
const ENDED: u16 = 4410;
/// A socket that is silent for this long is pinged. If it stays silent, it counts as lost.
const SILENCE: Duration = Duration::from_secs(45);
const RECONNECT_DELAY: Duration = Duration::from_secs(1);

pub struct Stream {
    client: Client,
    path: [String; 3],
    /// The last position that `next` returned; -1 is before the first.
    after: Option<i64>,
    socket: WebSocketStream<Upgraded>,
}

impl Stream {
    /// Follows one topic or subscription. `collection` is `topics` or `subscriptions`.
    pub async fn open(client: &Client, collection: &str, name: &str, after: Option<i64>) -> Result<Self> {
        let path = [collection, name, "socket"].map(String::from);
        let socket = connect(client, &path, after).await?;
        Ok(Self { client: client.clone(), path, after, socket })
    }

    /// The next envelope. Repeats of earlier positions are skipped.
    pub async fn next(&mut self) -> Result<String> {
        loop {
            match self.receive().await? {
                Some(envelope) if self.advance(&envelope) => return Ok(envelope),
                Some(_) => {}
                None => self.reconnect().await?,
            }
        }
    }

    /// Records the envelope's position. Returns false if the envelope is a repeat.
    fn advance(&mut self, envelope: &str) -> bool {
        #[derive(Deserialize)]
        struct Positioned {
            position: i64,
        }
        let Ok(Positioned { position }) = serde_json::from_str(envelope) else { return true };
        let is_new = Some(position) > self.after;
        self.after = self.after.max(Some(position));
        is_new
    }

    /// Acknowledges every envelope that `next` has returned.
    pub async fn acknowledge(&mut self) {
        if let Some(position) = self.after {
            // A broken socket shows at the next read, and the next acknowledgement covers this one.
            self.socket.send(Message::text(format!(r#"{{"ack":{position}}}"#))).await.ok();
        }
    }

    /// The next text frame, or `None` once the connection is lost.
    async fn receive(&mut self) -> Result<Option<String>> {
        let mut pinged = false;
        loop {
            match timeout(SILENCE, self.socket.next()).await {
                Ok(Some(Ok(Message::Text(text)))) => return Ok(Some(text.as_str().into())),
                Ok(Some(Ok(Message::Close(Some(frame))))) if u16::from(frame.code) == ENDED => {
                    return Err(
                        Exit::NotFound.because(format!("The server ended the stream: {}", frame.reason))
                    );
                }
                Ok(None | Some(Err(_) | Ok(Message::Close(_)))) => return Ok(None),
                Ok(Some(Ok(_))) => pinged = false,
                Err(_) if !pinged && self.socket.send(Message::Ping(Default::default())).await.is_ok() => {
                    pinged = true
                }
                Err(_) => return Ok(None),
            }
        }
    }

    async fn reconnect(&mut self) -> Result<()> {
        remark("The connection is lost. Reconnecting…");
        self.socket = loop {
            sleep(RECONNECT_DELAY).await;
            match connect(&self.client, &self.path, self.after).await {
                Err(failure) if failure.exit == Exit::Unavailable => {}
                outcome => break outcome?,
            }
        };
        remark("Connected again.");
        Ok(())
    }
}

/// The upgrade goes through the HTTP client, so it has the same TLS roots, proxy and errors.
async fn connect(
    client: &Client,
    path: &[String; 3],
    after: Option<i64>,
) -> Result<WebSocketStream<Upgraded>> {
    let query = [("after", after.map(|after| after.to_string()))];
    let request = client
        .request(Method::GET, &path.each_ref().map(String::as_str), &query)?
        .header(CONNECTION, "upgrade")
        .header(UPGRADE, "websocket")
        .header(SEC_WEBSOCKET_VERSION, "13")
        .header(SEC_WEBSOCKET_KEY, generate_key());
    let response = client.exchange(request).await?;
    if response.status() != StatusCode::SWITCHING_PROTOCOLS {
        return Err(client.not_belfry(response.status()));
    }
    let upgraded = response.upgrade().await.map_err(|error| client.unreachable(&error))?;
    Ok(WebSocketStream::from_raw_socket(upgraded, Role::Client, None).await)
}
