use std::time::Duration;

use belfry_config::Settings;
use futures_util::future::join_all;
use http::{HeaderMap, Method};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::mpsc;

use super::testing::{PATIENCE, Peer, read_request, read_through};
use super::{HttpSender, TlsRoots};
use crate::request::{HttpOutcome, HttpRequest, Report, Verdict};

const NO_CONTENT: &[u8] = b"HTTP/1.1 204 No Content\r\n\r\n";
const RETRY: Verdict = Verdict::Retry { after: None };

fn sender(dev: bool) -> HttpSender {
    HttpSender::new(&Settings { dev, ..Settings::default() }, &TlsRoots::load(None).unwrap())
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
        assert_eq!(peer.seen.lock().connections, 1);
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

    sender(true).send(post(format!("http://a%40b@{}/", peer.address))).await;
    assert!(peer.requests()[1].contains("authorization: Basic YUBiOg==\r\n"));

    let mut request = post(format!("http://a:b@{}/", peer.address));
    request.headers.insert("authorization", "Bearer own".parse().unwrap());
    sender(true).send(request).await;
    assert!(
        peer.requests()[2].contains("authorization: Bearer own\r\n") && !peer.requests()[2].contains("Basic")
    );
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

#[tokio::test]
async fn a_request_names_its_path_host_and_sender() {
    let peer = Peer::http("204 OK", "").await;
    sender(true).send(post(format!("http://{}/a?b=c#d", peer.address))).await;
    let (host, version) = (peer.address, env!("CARGO_PKG_VERSION"));
    let headers = format!("user-agent: Belfry/{version}\r\naccept: */*\r\nhost: {host}\r\ncontent-length: 2");
    assert_eq!(peer.requests(), [format!("POST /a?b=c HTTP/1.1\r\n{headers}\r\n\r\n{{}}")]);
}

#[tokio::test]
async fn untidy_replies_count_and_their_connections_are_kept_where_http_allows() {
    let many = "x: y\r\n".repeat(990);
    for (reply, connections) in [
        (format!("HTTP/1.1 204 OK\r\n{many}\r\n"), 1),
        ("HTTP/1.1 204 OK\r\na : b\r\nfolded: c\r\n d\r\nno colon\r\n\r\n".into(), 1),
        ("HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Hints\r\n\r\nHTTP/1.1 204 OK\r\n\r\n".into(), 1),
        (
            "HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n1\r\na\r\n1\r\nb\r\n0\r\nx: y\r\n\r\n"
                .into(),
            1,
        ),
        ("HTTP/1.1 204 OK\r\nconnection: close\r\n\r\n".into(), 3),
        ("HTTP/1.0 204 OK\r\n\r\n".into(), 3),
        ("HTTP/1.1 204 OK\r\n\r\nHTTP/1.1 500 Unasked\r\n\r\n".into(), 3),
    ] {
        let (sender, peer) = (sender(true), Peer::http_raw(reply.clone()).await);
        for _ in 0..3 {
            let report = sender.send(post_to(&peer)).await.report;
            assert!(report.is_delivered(), "{reply}: {report:?}");
        }
        assert_eq!((peer.requests().len(), peer.seen.lock().connections), (3, connections), "{reply}");
    }
}

#[tokio::test]
async fn a_kept_connection_that_the_peer_has_closed_is_replaced_or_else_closed_unasked() {
    let (events, mut event) = mpsc::channel(8);
    let (orders, order) = tokio::sync::watch::channel(());
    let peer = Peer::start(move |mut stream, seen| {
        let (events, mut order) = (events.clone(), order.clone());
        async move {
            let request = read_request(&mut stream).await?;
            seen.lock().requests.push(request);
            order.mark_unchanged();
            stream.write_all(NO_CONTENT).await.ok()?;
            order.changed().await.ok()?;
            stream.shutdown().await.ok()?;
            events.send("the peer has closed").await.ok()?;
            assert_eq!(stream.read(&mut [0]).await.ok()?, 0);
            events.send("the sender has closed").await.ok()
        }
    })
    .await;
    let sender = sender(true);
    let mut request = post_to(&peer);
    request.headers.insert("own", "header".parse().unwrap());
    assert!(sender.send(request.clone()).await.report.is_delivered());
    orders.send(()).unwrap();
    assert_eq!(event.recv().await, Some("the peer has closed"));
    // Lets the runtime see the socket's state.
    tokio::task::yield_now().await;
    assert!(sender.send(request).await.report.is_delivered());
    assert_eq!(event.recv().await, Some("the sender has closed"));
    assert_eq!(peer.requests()[0], peer.requests()[1]);

    orders.send(()).unwrap();
    assert_eq!(event.recv().await, Some("the peer has closed"));
    let closed = tokio::time::timeout(super::IDLE_TIMEOUT * 9 / 10, event.recv()).await;
    assert_eq!(closed, Ok(Some("the sender has closed")));
}

#[tokio::test]
async fn a_peer_that_accepts_a_large_request_early_still_gets_all_of_it() {
    const SIZE: usize = 16 << 20;
    let (results, mut result) = mpsc::channel(1);
    let peer = Peer::start(move |mut stream, _| {
        let results = results.clone();
        async move {
            read_through(&mut stream, "\r\n\r\n").await?;
            stream.write_all(NO_CONTENT).await.ok()?;
            results.send(stream.read_exact(&mut vec![0; SIZE]).await.ok()).await.ok()
        }
    })
    .await;
    let request = HttpRequest { body: vec![b'x'; SIZE].into(), ..post_to(&peer) };
    assert!(sender(true).send(request).await.report.is_delivered());
    assert_eq!(result.recv().await, Some(Some(SIZE)));
}

#[tokio::test]
async fn endless_interim_replies_time_out() {
    let peer = Peer::start(|mut stream, _| async move {
        read_request(&mut stream).await?;
        loop {
            stream.write_all("HTTP/1.1 102 Busy\r\n\r\n".repeat(100).as_bytes()).await.ok()?;
        }
    })
    .await;
    let request = HttpRequest { timeout: Duration::from_millis(50), ..post_to(&peer) };
    assert_eq!(sender(true).send(request).await.report, Report::retry("timed out after 0.05 s"));
}

/// One task makes them all, so it runs out of its budget with the runtime at every kind of step.
#[tokio::test(flavor = "multi_thread")]
async fn many_requests_at_once_each_get_their_own_reply() {
    let peer = Peer::start(|mut stream, _| async move {
        loop {
            let request = read_request(&mut stream).await?;
            let path = request.split(' ').nth(1)?;
            let reply = format!("HTTP/1.1 400 No\r\nx-path: {path}\r\ncontent-length: 2\r\n\r\nno");
            stream.write_all(reply.as_bytes()).await.ok()?;
        }
    })
    .await;
    let (sender, address) = (&sender(true), peer.address);
    join_all((0..100).map(|client| async move {
        for round in 0..20 {
            let path = format!("/{client}/{round}");
            let outcome = sender.send(post(format!("http://{address}{path}"))).await;
            assert_eq!(outcome.report.status, Some(400), "{outcome:?}");
            assert_eq!(outcome.headers["x-path"], path);
        }
    }))
    .await;
}

#[test]
fn the_future_of_a_send_is_small() {
    let target = crate::request::Target::of(&"http://localhost/".parse().unwrap()).unwrap();
    let HttpRequest { method, headers, body, timeout, .. } = post("http://localhost/".into());
    let mut request = crate::request::PreparedRequest { method, target, headers, body, timeout };
    let size = size_of_val(&sender(true).send_prepared(&mut request));
    assert!(size <= 1024, "{size}");
}

#[tokio::test]
async fn tls_trusts_the_ca_file_resumes_sessions_and_says_goodbye() {
    use rustls::HandshakeKind::{Full, Resumed};

    let identity = rcgen::generate_simple_self_signed(["localhost".into(), "127.0.0.1".into()]).unwrap();
    let ca_file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&ca_file, identity.cert.pem()).unwrap();
    let server =
        rustls::ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(vec![identity.cert.der().clone()], identity.signing_key.into());
    let acceptor = tokio_rustls::TlsAcceptor::from(std::sync::Arc::new(server.unwrap()));
    let (handshakes, mut handshake) = mpsc::channel(1);
    let peer = Peer::start(move |stream, _| {
        let (acceptor, handshakes) = (acceptor.clone(), handshakes.clone());
        async move {
            let mut stream = acceptor.accept(stream).await.ok()?;
            while stream.read_u8().await.ok()? != b'}' {}
            stream.write_all(b"HTTP/1.1 204 OK\r\nconnection: close\r\n\r\n").await.ok()?;
            let has_said_goodbye = stream.read(&mut [0]).await.is_ok();
            handshakes.send((stream.get_ref().1.handshake_kind()?, has_said_goodbye)).await.ok()
        }
    })
    .await;
    let request = |host| post(format!("https://{host}:{}/", peer.address.port()));

    let roots = TlsRoots::load(Some(ca_file.path())).unwrap();
    let trusting = HttpSender::new(&Settings { dev: true, ..Settings::default() }, &roots);
    for (host, kind) in [("localhost", Full), ("localhost", Resumed), ("127.0.0.1", Full)] {
        assert_eq!(trusting.send(request(host)).await.report.error, None);
        assert_eq!(handshake.recv().await, Some((kind, true)));
    }
    let refusal = Report::retry("cannot connect: invalid peer certificate: UnknownIssuer").unsent();
    assert_eq!(sender(true).send(request("localhost")).await.report, refusal);
}
