//! HTTP peers that answer untidily, or ask for a pause.

use super::retries::failing;
use super::*;

fn untidy(status: u16) -> Answer {
    Answer::status(status)
        .header("x-folded", "one\r\n\ttwo")
        .header("x-spaced ", "before the colon")
        .header("no name", "at all")
        .header("x-control", "a\u{1}b")
}

#[tokio::test]
async fn a_success_stands_whatever_its_headers_look_like() {
    let (server, hook) = (Server::start().await, Receiver::answering(|_| untidy(202)).await);
    let sub = server.webhook("orders", &hook, json!({"retry_delays": [0.01]})).await;
    server.publish_many("orders", 3).await;
    sub.drained().await;
    assert_eq!(sorted(hook.positions()), upto(3));
}

#[tokio::test]
async fn very_many_headers_cost_no_repeat() {
    let many = (0..300).fold(Answer::ok(), |answer, n| answer.header("set-cookie", format!("c{n}=1")));
    let (server, hook) = (Server::start().await, Receiver::answering(move |_| many.clone()).await);
    let sub = server.webhook("orders", &hook, json!({"retry_delays": [0.01], "ordered": true})).await;
    server.publish_many("orders", 3).await;
    sub.drained().await;
    assert_eq!(hook.positions(), [0, 1, 2]);
}

#[tokio::test]
async fn a_file_is_written_once_with_a_checksum_although_the_reply_is_untidy_and_has_no_etag() {
    for (option, has_checksum) in [("", true), ("&checksum=none", false)] {
        let s3 = Receiver::answering(|_| untidy(200)).await;
        let url = format!("s3://id:secret@exports?endpoint=http://{}{option}", s3.address);
        let server = Server::builder().set("storage_url", url).start().await;
        let settings =
            json!({"transport": "storage", "endpoint": "a", "batch": {"size": 1}, "retry_delays": [0.01]});
        let sub = server.subscribe("orders", settings).await;
        let message = server.publish("orders", json!({"data": 0})).await;
        let put = s3.wait(1).await.remove(0);
        let digest = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, &put.body);
        let checksum = base64::Engine::encode(&base64::prelude::BASE64_STANDARD, digest);
        assert_eq!(put.header("x-amz-checksum-sha256"), has_checksum.then_some(&*checksum));
        reaches_status(&server, &message, &sub, "delivered").await;
        assert_eq!(s3.messages().len(), 1);
    }
}

#[tokio::test]
async fn retry_after_holds_every_message_across_a_restart_until_the_owner_retries() {
    let hook = Receiver::answering(failing(1, untidy(429).header("retry-after", "\r\n 900"))).await;
    let (mut server, witness) = (Server::start().await, Receiver::start().await);
    // Its one message is given up, so nothing but the pause is left to hold the next ones.
    let sub = server.webhook("orders", &hook, json!({"retry_delays": []})).await;
    let other = server.webhook("orders", &witness, json!({"ordered": true})).await;
    server.publish("orders", json!({"data": 0})).await;
    assert_eq!(sub.wait_list("/attempts", 1).await[0]["status"], 429);
    for _ in 0..2 {
        server.publish_many("orders", 10).await;
        other.drained().await;
        assert_eq!(hook.positions(), [0]);
        server.restart().await;
    }
    sub.act("/retry").await;
    sub.drained().await;
    assert_eq!(sorted(hook.positions()), upto(21));

    server.restart().await;
    server.publish("orders", json!({"data": "the pause does not come back"})).await;
    hook.wait(22).await;
}
