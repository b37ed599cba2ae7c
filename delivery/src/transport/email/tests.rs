use std::time::Duration;

use belfry_config::{Secret, Settings};
use tokio::io::AsyncWriteExt;

use super::*;
use crate::net::testing::{PATIENCE, Peer, read_through};
use crate::request::Verdict;

/// Refuses `nobody@` and every login, and never answers for `stall@`, nor after a mail to `last@`.
async fn mail_server() -> Peer {
    Peer::start(|mut stream, seen| async move {
        stream.write_all(b"220 test\r\n").await.ok()?;
        let mut last = false;
        loop {
            let line = read_through(&mut stream, "\r\n").await?;
            last |= line.contains("last@");
            let reply = match &line[..4] {
                "RSET" if last => "",
                "EHLO" => "250-test\r\n250 AUTH PLAIN\r\n",
                "AUTH" => "535 5.7.8 Bad credentials\r\n",
                "RCPT" if line.contains("nobody@") => "550 5.1.1 No such user\r\n",
                "RCPT" if line.contains("stall@") => "",
                "DATA" => {
                    stream.write_all(b"354 Go on\r\n").await.ok()?;
                    let mail = read_through(&mut stream, "\r\n.\r\n").await?;
                    seen.lock().requests.push(mail);
                    "250 Queued as 7\r\n"
                }
                _ => "250 OK\r\n",
            };
            stream.write_all(reply.as_bytes()).await.ok()?;
        }
    })
    .await
}

fn sender(url: String) -> EmailSender {
    let settings = Settings {
        smtp_url: Some(Secret::new(url.parse().unwrap())),
        smtp_from: Some("Glöckner,\r\nX-Name: 1 <bell@bücher.example>".into()),
        ..Settings::default()
    };
    Transports::new(&settings).unwrap().email.unwrap()
}

fn email(to: &str) -> Email {
    Email {
        to: to.into(),
        sender_name: None,
        subject: "Hello".into(),
        text: "Ring".into(),
        html: None,
        message_id: "msg_1".into(),
        unsubscribe_url: None,
        attachment: None,
        timeout: PATIENCE,
    }
}

#[tokio::test]
async fn one_connection_serves_many_mails_even_after_a_bounce() {
    let server = mail_server().await;
    let sender = sender(format!("smtp://{}", server.address));
    let sent = sender.send(email("a@example.com")).await;
    assert_eq!((sent.status, sent.reply.as_deref()), (Some(250), Some("Queued as 7")));
    let bounced = sender.send(email("nobody@example.com")).await;
    assert_eq!((bounced.verdict, bounced.status), (Verdict::Gone, Some(550)));
    assert!(sender.send(email("b@example.com")).await.is_delivered());
    assert_eq!(server.seen.lock().connections, 1);
}

#[tokio::test]
async fn a_connection_that_timed_out_is_not_used_again() {
    let server = mail_server().await;
    let sender = sender(format!("smtp://{}", server.address));
    assert!(sender.send(email("a@example.com")).await.is_delivered());
    let timeout = Duration::from_millis(500);
    let stalled = sender.send(Email { timeout, ..email("stall@example.com") }).await;
    assert_eq!(stalled.error.unwrap(), "timed out after 0.5 s");
    assert!(sender.send(email("a@example.com")).await.is_delivered());
    assert_eq!(server.seen.lock().connections, 2);
}

#[tokio::test]
async fn a_kept_connection_that_has_gone_silent_costs_no_attempt() {
    let server = mail_server().await;
    let sender = sender(format!("smtp://{}", server.address));
    assert!(sender.send(email("last@example.com")).await.is_delivered());
    assert!(sender.send(email("a@example.com")).await.is_delivered());
    assert_eq!(server.seen.lock().connections, 2);
}

#[tokio::test]
async fn a_failed_login_or_missing_starttls_is_the_operators_fault() {
    let server = mail_server().await;
    let address = server.address;
    for url in [format!("smtp://a:b@{address}"), format!("smtp://{address}?tls=required")] {
        let report = sender(url).send(email("a@example.com")).await;
        assert!(report.operator_fault, "{report:?}");
        assert_eq!(report.verdict, Verdict::Retry { after: None });
    }
    assert!(server.requests().is_empty());
}

#[tokio::test]
async fn users_text_adds_no_header_and_no_long_line() {
    let server = mail_server().await;
    let sender = sender(format!("smtp://{}", server.address));
    let hostile = Email {
        sender_name: Some("Shop\r\nX-Name: \"1\" <a@b>\u{2028}".into()),
        subject: format!("Hi\r\nX-Subject: 1\nX-Other: {}", "a".repeat(5000)),
        text: format!("one\r.\rtwo\n.\n{}", "b".repeat(5000)),
        message_id: "m\r\nX-Id: 1".into(),
        unsubscribe_url: Some("https://example.com/u/1".into()),
        attachment: Some(("a\r\nX-File: 1".into(), "application/jose".into(), "x".into())),
        ..email("a@例え.example")
    };
    assert!(sender.send(hostile).await.is_delivered());
    let mail = &server.requests()[0];
    for line in mail.split("\r\n") {
        assert!(line.is_ascii() && line.len() <= 998, "{line}");
        assert!(!line.starts_with("X-") && !line.contains(['\r', '\n']), "{line}");
    }
    for header in [
        "To: a@xn--r8jz45g.example",
        "Message-ID: <m--X-Id--1@xn--bcher-kva.example>",
        "List-Unsubscribe: <https://example.com/u/1>",
        "List-Unsubscribe-Post: List-Unsubscribe=One-Click",
    ] {
        assert!(mail.lines().any(|line| line == header), "{header} in {mail}");
    }
    assert!(sender.check("a@example.com\r\nBcc: b@example.com").is_err());
}
