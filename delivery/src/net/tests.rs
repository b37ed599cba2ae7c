use std::time::Duration;

use belfry_config::Settings;
use http::{HeaderMap, Method};
use tokio::io::AsyncWriteExt;

use super::testing::{PATIENCE, Peer, read_request};
use super::{HttpSender, TlsRoots};
use crate::request::{HttpOutcome, HttpRequest, Report, Verdict};

const RETRY: Verdict = Verdict::Retry { after: None };

fn sender(dev: bool) -> HttpSender {
    HttpSender::new(&Settings { dev, ..Settings::default() }, &TlsRoots::load(None).unwrap()).unwrap()
}

fn post(url: String) -> HttpRequest {
    HttpRequest {
        method: Method::POST,
        url: url.parse().unwrap(),
        headers: HeaderMap::new(),
        body: "{}".into(),
        timeout: PATIENCE,
    }
}

fn post_to(peer: &Peer) -> HttpRequest {
    post(format!("http://{}/", peer.address))
}

#[tokio::test]
async fn the_status_decides_and_the_connection_is_kept() {
    let sender = sender(true);
    let slow_down = Verdict::Retry { after: Some(Duration::from_secs(7)) };
    for (head, verdict) in [
        ("202 OK", Verdict::Delivered),
        ("410 Gone", Verdict::Gone),
        ("404 Not Found", RETRY),
        ("307 Moved\r\nlocation: /elsewhere", RETRY),
        ("429 Slow\r\nretry-after: 7", slow_down),
    ] {
        let peer = Peer::http(head, &"x".repeat(3000)).await;
        for _ in 0..10 {
            let HttpOutcome { report, headers } = sender.send(post_to(&peer)).await;
            assert_eq!((report.verdict, report.status), (verdict, head[..3].parse().ok()));
            assert_eq!(report.reply.unwrap(), "x".repeat(1024));
            assert_eq!(headers["content-length"], "3000");
        }
        assert_eq!(peer.requests().len(), 10);
        // A request can race the return of the last one's connection, and open a second.
        assert!(peer.seen.lock().connections <= 3);
    }
}

#[tokio::test]
async fn a_success_does_not_wait_for_an_endless_or_stalled_body() {
    let endless = Peer::start(|mut stream, _| async move {
        read_request(&mut stream).await?;
        stream.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await.ok()?;
        loop {
            stream.write_all(&[b'x'; 4096]).await.ok()?;
        }
    });
    let stalled = Peer::http_raw("HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\nx".into());
    for peer in [endless.await, stalled.await] {
        let request = HttpRequest { timeout: Duration::MAX, ..post_to(&peer) };
        let outcome = tokio::time::timeout(PATIENCE, sender(true).send(request)).await;
        assert!(outcome.unwrap().report.is_delivered());
    }
}

#[tokio::test]
async fn silence_and_resets_are_retried_and_never_show_the_url() {
    let silent = Peer::http_raw(String::new()).await;
    let request = HttpRequest { timeout: Duration::from_millis(50), ..post_to(&silent) };
    assert_eq!(sender(true).send(request).await.report, Report::retry("timed out after 0.05 s"));

    let closing = Peer::start(|_, _| async { None }).await;
    let request = post(format!("http://user:hunter2@{}/hunter2", closing.address));
    let report = sender(true).send(request).await.report;
    assert_eq!(report.verdict, RETRY);
    assert!(!report.error.unwrap().contains("hunter2"));
}

#[tokio::test]
async fn a_login_in_the_url_becomes_basic_authentication() {
    let peer = Peer::http("204 OK", "").await;
    sender(true).send(post(format!("http://a:b@{}/", peer.address))).await;
    assert!(peer.requests()[0].contains("authorization: Basic YTpi\r\n"));
}

#[tokio::test]
async fn the_guard_stops_literals_and_names_before_any_connection() {
    let peer = Peer::http("200 OK", "").await;
    let request = |host| post(format!("http://{host}:{}/", peer.address.port()));
    let guarded = sender(false);
    for host in ["127.0.0.1", "localhost", "[::ffff:127.0.0.1]"] {
        let refusal = guarded.check(&request(host).url).await.unwrap_err();
        assert!(refusal.contains("is not a public address"), "{refusal}");
        let error = guarded.send(request(host)).await.report.error.unwrap();
        assert!(error.ends_with(&refusal), "{error}");
    }
    assert_eq!(peer.seen.lock().connections, 0);

    let open = sender(true);
    assert_eq!(open.check(&request("localhost").url).await, Ok(()));
    assert!(open.send(request("localhost")).await.report.is_delivered());
    assert!(open.check(&"ftp://localhost/".parse().unwrap()).await.is_err());
}
