//! Graceful shutdowns and crashes.

use std::cell::{Cell, RefCell};

use super::*;

#[tokio::test]
async fn kill_9_under_load_loses_no_accepted_message() {
    let mut flaky = (0..7).cycle();
    let hook =
        Receiver::answering(move |_| Answer::status(if flaky.next() == Some(0) { 500 } else { 200 })).await;
    let mut server = Server::start().await;
    let pushed = server.webhook("orders", &hook, json!({"retry_delays": vec![0.02; 50]})).await;
    let pulled = server.puller("orders", json!({})).await;
    let (client, accepted, done) = (server.clone(), RefCell::new(BTreeMap::new()), Cell::new(false));

    let publisher = async |name: usize| {
        for n in (0..1000).take_while(|_| !done.get()) {
            let data = format!("{name}-{n}");
            match client.post("/topics/orders/messages", json!({"data": data})).try_send().await {
                Ok(reply) => {
                    let position = reply.expect(201)["position"].as_u64().unwrap();
                    assert_eq!(
                        accepted.borrow_mut().insert(position, data),
                        None,
                        "a position was given twice"
                    );
                }
                Err(_) => pause(0.1).await,
            }
        }
    };
    tokio::join!(join_all((0..8).map(&publisher)), async {
        for _ in 0..4 {
            let goal = accepted.borrow().len() + 150;
            eventually("more publishes", async || accepted.borrow().len() >= goal).await;
            server.crash_and_restart().await;
        }
        done.set(true);
    });

    let log = server.list("/topics/orders/messages?limit=500").await;
    assert_eq!(positions(&log), upto(log.len() as u64));
    for (position, data) in accepted.take() {
        assert_eq!(log[position as usize]["data"], data);
    }
    pushed.drained().await;
    assert_eq!(pushed.get("/dead-letters").await.items().len(), 0);
    // Every seventh request failed, and does not count.
    let taken =
        hook.positions().into_iter().enumerate().filter(|(n, _)| n % 7 != 0).map(|(_, position)| position);
    assert_eq!(Vec::from_iter(BTreeSet::from_iter(taken)), positions(&log));
    assert_eq!(pulled.show().await["backlog"], log.len());
}

#[tokio::test]
async fn a_send_cut_short_by_a_crash_is_repeated() {
    let hook =
        Receiver::answering(|hit| if hit.position() == Some(3) { Answer::hang() } else { Answer::ok() })
            .await;
    let mut server = Server::start().await;
    let sub = server.webhook("orders", &hook, json!({"timeout": 600})).await;
    server.publish_many("orders", 20).await;
    eventually("all but the one", async || sub.show().await["backlog"] == 1).await;
    // Long enough for progress beyond the hanging message to be saved.
    pause(1.0).await;
    server.kill().await;
    hook.release();
    server.start_again().await;
    sub.drained().await;
    assert_eq!(hook.positions().iter().filter(|position| **position == 3).count(), 2);
}

#[tokio::test]
async fn a_crash_repeats_no_email_that_is_in_the_history() {
    let mail = SmtpSink::start().await;
    let mut server = Server::builder().smtp(&mail).start().await;
    let settings = json!({"transport": "email", "endpoint": "ada@example.com", "skip_confirmation": true});
    let sub = server.subscribe("orders", settings).await;
    server.publish_many("orders", 5).await;
    sub.wait_list("/attempts", 5).await;
    server.crash_and_restart().await;
    sub.drained().await;
    assert_eq!(mail.mails.all().len(), 5);
}

#[tokio::test]
async fn sigterm_finishes_what_is_in_flight_and_repeats_nothing() {
    let hook = Receiver::answering(|_| Answer::hang()).await;
    let mut server = Server::builder().set("drain_timeout", 600).start().await;
    let sub = server.webhook("orders", &hook, json!({"ordered": true, "timeout": 600})).await;
    let tab = server.subscribe("quiet", json!({"transport": "websocket", "name": "tab"})).await;
    let mut socket = tab.socket("").await;
    let mut stream = tab.get("/events").stream().await;
    server.publish_many("orders", 3).await;
    hook.wait(1).await;

    server.signal("TERM");
    assert!([1001, 1012].contains(&socket.until_closed().await.1), "the socket is told to come back");
    while stream.chunk().await.unwrap().is_some() {}
    let ready = server.visitor().get("/readyz").try_send().await;
    assert!(!ready.is_ok_and(|reply| reply.status == 200));
    assert_eq!(hook.open(), 1, "the send is waited for");
    hook.release();
    assert!(server.exited().await.success());

    server.start_again().await;
    sub.drained().await;
    assert_eq!(hook.positions(), [0, 1, 2]);
}

#[tokio::test]
async fn the_drain_timeout_ends_the_wait_and_the_send_is_repeated() {
    let hook = Receiver::answering(|_| Answer::hang()).await;
    let mut server = Server::builder().set("drain_timeout", 0.2).start().await;
    let sub = server.webhook("orders", &hook, json!({"timeout": 600})).await;
    server.publish("orders", json!({"data": 0})).await;
    hook.wait(1).await;
    let started = Instant::now();
    server.stop().await;
    assert!(started.elapsed().as_secs() < 20, "sooner than by default");

    hook.release();
    server.start_again().await;
    sub.drained().await;
    assert_eq!(hook.positions(), [0, 0]);
}

#[tokio::test]
async fn an_ack_after_a_crash_does_not_turn_an_expired_message_into_a_delivered_one() {
    let mut server = Server::start().await;
    let tab = server.subscribe("orders", json!({"transport": "websocket", "name": "tab"})).await;
    let brief = server.publish("orders", json!({"data": 0, "ttl": 0.05})).await;
    server.publish("orders", json!({"data": 1})).await;
    reaches_status(&server, &brief, &tab, "expired").await;
    assert_eq!(tab.socket("").await.next().await["position"], 1);
    server.crash_and_restart().await;
    tab.through(&server).post("/ack", json!({"position": 1})).await.expect(200);
    assert_eq!(delivery_status(&server, &brief, &tab).await, "expired");
}
