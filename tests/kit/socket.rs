//! A WebSocket client that reads and writes JSON.

use futures_util::{SinkExt, StreamExt};
use serde_json::Value;
use tokio::net::TcpStream;
use tokio_tungstenite::{
    MaybeTlsStream, WebSocketStream, connect_async,
    tungstenite::{Error, Message, client::IntoClientRequest},
};

use super::{Client, within};

pub struct Socket(pub WebSocketStream<MaybeTlsStream<TcpStream>>);

impl Client {
    pub async fn socket(&self, path: &str) -> Socket {
        self.try_socket(path).await.unwrap_or_else(|status| panic!("the socket {path} got {status}"))
    }

    /// The error is the HTTP status of a refusal.
    pub async fn try_socket(&self, path: &str) -> Result<Socket, u16> {
        let mut url = self.url_of(path);
        url.set_scheme("ws").unwrap();
        let mut request = url.as_str().into_client_request().unwrap();
        if let Some(token) = self.token() {
            request.headers_mut().insert("authorization", format!("Bearer {token}").parse().unwrap());
        }
        match within("the socket to open", connect_async(request)).await {
            Ok((stream, _)) => Ok(Socket(stream)),
            Err(Error::Http(reply)) => Err(reply.status().as_u16()),
            Err(error) => panic!("the socket {path} failed: {error}"),
        }
    }
}

impl Socket {
    pub async fn send(&mut self, frame: Value) {
        self.0.send(Message::text(frame.to_string())).await.unwrap();
    }

    /// The next text frame, or else the close code, which is 1006 when there was none.
    pub async fn read(&mut self) -> Result<String, u16> {
        within("a frame", async {
            loop {
                match self.0.next().await {
                    Some(Ok(Message::Text(text))) => return Ok(text.as_str().into()),
                    Some(Ok(Message::Close(Some(frame)))) => return Err(frame.code.into()),
                    Some(Ok(Message::Ping(_) | Message::Pong(_))) => {}
                    Some(Ok(Message::Binary(_))) => panic!("a binary frame"),
                    _ => return Err(1006),
                }
            }
        })
        .await
    }

    pub async fn next(&mut self) -> Value {
        let text = self.read().await.unwrap_or_else(|code| panic!("the socket closed with {code}"));
        serde_json::from_str(&text).unwrap_or_else(|error| panic!("{error}: {text}"))
    }

    pub async fn take(&mut self, count: usize) -> Vec<Value> {
        let mut frames = Vec::new();
        for _ in 0..count {
            frames.push(self.next().await);
        }
        frames
    }

    /// The frames that were still to come, and the close code.
    pub async fn until_closed(&mut self) -> (Vec<Value>, u16) {
        let mut frames = Vec::new();
        loop {
            match self.read().await {
                Ok(text) => frames.push(serde_json::from_str(&text).unwrap()),
                Err(code) => return (frames, code),
            }
        }
    }
}
