//! The 503 replies for overload, which are the same for every API.

use std::io::{Read, Write};

use axum::http::StatusCode;
use axum::http::header::{CONTENT_TYPE, RETRY_AFTER};
use axum::response::{IntoResponse, Response};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;

use super::connection::{LINGER, LINGER_SILENCE, linger};

const PROBLEM_JSON: &str = "application/problem+json";

fn problem(detail: &str) -> String {
    format!(r#"{{"title":"Service Unavailable","status":503,"code":"unavailable","detail":"{detail}"}}"#)
}

pub(super) fn too_many_replies() -> Response {
    let body = problem("The server is holding too many large replies. Try again.");
    (StatusCode::SERVICE_UNAVAILABLE, [(CONTENT_TYPE, PROBLEM_JSON), (RETRY_AFTER, "1")], body)
        .into_response()
}

fn too_many_connections() -> String {
    let body = problem("The server has as many connections as it allows. Try again.");
    format!(
        "HTTP/1.1 503 Service Unavailable\r\ncontent-type: {PROBLEM_JSON}\r\nretry-after: 1\r\n\
         connection: close\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    )
}

/// Answers a connection that is over the limit.
pub(super) async fn refuse(mut stream: TcpStream, _permit: OwnedSemaphorePermit) {
    // Clients treat a reply that arrives before they send their request as a broken connection.
    _ = timeout(LINGER_SILENCE, stream.readable()).await;
    if let Ok(Ok(())) = timeout(LINGER, stream.write_all(too_many_connections().as_bytes())).await {
        linger(&mut stream).await;
    }
}

/// Like [`refuse`], but without waiting, so the client may see only that the connection has closed.
pub(super) fn refuse_at_once(stream: TcpStream) {
    if let Ok(mut stream) = stream.into_std() {
        // Neither call blocks, and if either fails there is nothing more to do for this client.
        _ = stream.read(&mut [0; 8192]);
        _ = stream.write(too_many_connections().as_bytes());
    }
}
