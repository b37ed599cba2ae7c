//! One stream of server-sent events. More events are read only as fast as the client reads them.

use std::convert::Infallible;
use std::future::ready;
use std::time::Duration;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::{StreamExt, stream};

use super::reader::{End, Reader};
use crate::http::App;

pub(super) fn reply(app: &App, reader: Box<Reader>) -> Response {
    let ping_interval = app.settings.ping_interval;
    let events = stream::unfold(Some(reader), move |reader| async move {
        let mut reader = reader?;
        Some(match next_chunk(&mut reader, ping_interval).await {
            Ok(chunk) => (chunk, Some(reader)),
            Err(End(code, reason)) => (format!(": closed {code} {reason}\n\n").into(), None),
        })
    });
    // Some clients and proxies pass the headers on only when the first bytes of the body arrive.
    let chunks = stream::once(ready(Bytes::from_static(b": open\n\n"))).chain(events);
    let headers = [
        ("content-type", "text/event-stream"),
        ("cache-control", "no-store, no-transform"),
        // Without this header, nginx would buffer the events.
        ("x-accel-buffering", "no"),
    ];
    (headers, Body::from_stream(chunks.map(Ok::<_, Infallible>))).into_response()
}

async fn next_chunk(reader: &mut Reader, ping_interval: Duration) -> Result<Bytes, End> {
    let ping_at = tokio::time::Instant::now() + ping_interval;
    let mut chunk = Vec::new();
    while chunk.is_empty() {
        if !reader.next_batch(|position, envelope| write_event(&mut chunk, position, &envelope)).await?
            && tokio::time::timeout_at(ping_at, reader.changed()).await.is_err()
        {
            return Ok(Bytes::from_static(b": ping\n\n"));
        }
    }
    Ok(chunk.into())
}

/// Published JSON may have line breaks between its tokens. Each starts a new `data` line, which the
/// client joins with a line feed: the format cannot carry a carriage return.
fn write_event(chunk: &mut Vec<u8>, position: Option<u64>, envelope: &[u8]) {
    if let Some(position) = position {
        chunk.extend(format!("id: {position}\n").bytes());
    }
    let lines = envelope.split(|byte| *byte == b'\n').map(|line| line.strip_suffix(b"\r").unwrap_or(line));
    for line in lines.flat_map(|line| line.split(|byte| *byte == b'\r')) {
        for part in [b"data: ", line, b"\n"] {
            chunk.extend_from_slice(part);
        }
    }
    chunk.push(b'\n');
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_line_break_ends_an_event_early() {
        let mut chunk = Vec::new();
        write_event(&mut chunk, Some(7), b"[1,\r\n\n 2,\r3]");
        assert_eq!(str::from_utf8(&chunk).unwrap(), "id: 7\ndata: [1,\ndata: \ndata:  2,\ndata: 3]\n\n");
    }
}
