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
    /// The id of the message there. A restore gives its position to another.
    last_id: Option<String>,
    /// It has resumed by that id, and so the next message is new, whatever its position.
    resumed_by_id: bool,
    socket: WebSocketStream<Upgraded>,
}

impl Stream {
    /// Follows one topic or subscription. `collection` is `topics` or `subscriptions`.
    pub async fn open(client: &Client, collection: &str, name: &str, after: Option<i64>) -> Result<Self> {
        let path = [collection, name, "socket"].map(String::from);
        let socket = connect(client, &path, by_position(after)).await?;
        Ok(Self { client: client.clone(), path, after, last_id: None, resumed_by_id: false, socket })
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
            id: String,
            position: i64,
        }
        let Ok(Positioned { id, position }) = serde_json::from_str(envelope) else { return true };
        let is_new = std::mem::take(&mut self.resumed_by_id) || Some(position) > self.after;
        if is_new {
            (self.after, self.last_id) = (Some(position), Some(id));
        }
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
            let start =
                self.last_id.clone().map_or(by_position(self.after), |id| ("after_message", Some(id)));
            match connect(&self.client, &self.path, start).await {
                Err(failure) if failure.exit == Exit::Unavailable => {}
                // A server of release 0.1.0 resumes only by position.
                Err(failure) if failure.exit == Exit::Invalid && self.last_id.is_some() => {
                    self.last_id = None
                }
                outcome => break outcome?,
            }
        };
        self.resumed_by_id = self.last_id.is_some();
        remark("Connected again.");
        Ok(())
    }
}

fn by_position(after: Option<i64>) -> (&'static str, Option<String>) {
    ("after", after.map(|after| after.to_string()))
}

/// The upgrade goes through the HTTP client, so it has the same TLS roots, proxy and errors.
async fn connect(
    client: &Client,
    path: &[String; 3],
    start: (&str, Option<String>),
) -> Result<WebSocketStream<Upgraded>> {
    let query = [start];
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
