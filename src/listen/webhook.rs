//! The listener's HTTP endpoint: it verifies each request, and answers the challenge.

use std::io;
use std::net::SocketAddr;

use anyhow::{Context, Result, bail};
use axum::Router;
use axum::extract::{DefaultBodyLimit, State};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use belfry_broker::{SigningSecret, Timestamp, random_token};
use belfry_delivery::crypto::standard_webhooks::{challenge_response, verify};
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use crate::output::remark;

/// Room for the largest message once it is escaped and encrypted.
const LARGEST_BODY: usize = 48 << 20;

pub struct Receiver {
    pub url: String,
    /// `whsec_…`
    pub secret: String,
    bodies: mpsc::Receiver<String>,
    server: AbortOnDropHandle<io::Result<()>>,
}

impl Receiver {
    pub async fn start(address: SocketAddr) -> Result<Self> {
        let listener =
            TcpListener::bind(address).await.with_context(|| format!("Cannot listen on {address}"))?;
        let url = format!("http://{}/", listener.local_addr()?);
        // Letters and digits are valid base64.
        let secret = format!("whsec_{}", random_token(44));
        let (sender, bodies) = mpsc::channel(1);
        let routes = Router::new()
            .fallback(post(receive))
            .layer(DefaultBodyLimit::max(LARGEST_BODY))
            .with_state((secret.parse()?, sender));
        let server = AbortOnDropHandle::new(tokio::spawn(axum::serve(listener, routes).into_future()));
        Ok(Self { url, secret, bodies, server })
    }

    /// The body of the next request that has a valid signature.
    pub async fn next(&mut self) -> Result<String> {
        match self.bodies.recv().await {
            Some(body) => Ok(body),
            None => bail!("The webhook stopped listening: {:?}", (&mut self.server).await),
        }
    }
}

async fn receive(
    State((secret, bodies)): State<(SigningSecret, mpsc::Sender<String>)>,
    headers: HeaderMap,
    body: String,
) -> Response {
    let header = |name: &str| headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let (id, signature) = (header("webhook-id"), header("webhook-signature"));
    let (sent, now) = (header("webhook-timestamp").parse().unwrap_or(0), Timestamp::system().unix_seconds());
    if let Err(error) = verify(&[secret.key()], id, sent, body.as_bytes(), signature, now) {
        remark(format!(
            "Refused a request: {}.",
            if signature.is_empty() { "it is not signed".into() } else { error.to_string() }
        ));
        return StatusCode::UNAUTHORIZED.into_response();
    }
    match header("webhook-challenge") {
        "" if bodies.send(body).await.is_ok() => StatusCode::NO_CONTENT.into_response(),
        "" => StatusCode::SERVICE_UNAVAILABLE.into_response(),
        challenge => {
            let answer = [("webhook-challenge-response", challenge_response(secret.key(), challenge))];
            (StatusCode::NO_CONTENT, answer).into_response()
        }
    }
}
