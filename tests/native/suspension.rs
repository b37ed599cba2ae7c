//! Only an endpoint's own, lasting failure suspends it.

use super::retries::failing;
use super::*;

const SUSPEND_AFTER: f64 = 1.0;

fn impatient() -> Builder {
    Server::builder().set("suspend_after", SUSPEND_AFTER)
}

/// The next message arrives only if the subscription was not suspended by the sends before it.
async fn still_gets_messages(server: &Server, sub: &Sub) {
    let message = server.publish("orders", json!({"data": "later"})).await;
    eventually("the message, or a suspension", async || {
        delivery_status(server, &message, sub).await == "delivered" || sub.state().await != "active"
    })
    .await;
    assert_eq!(sub.state().await, "active");
}

#[tokio::test]
async fn two_short_outages_with_a_quiet_time_between_do_not_suspend() {
    let (mut server, hook) =
        (impatient().start().await, Receiver::answering(failing(3, Answer::status(503))).await);
    let sub = server.webhook("orders", &hook, json!({"retry_delays": [], "ordered": true})).await;
    let mut began = Vec::new();
    for outage in 1..=3 {
        server.publish("orders", json!({"data": outage})).await;
        sub.wait_list("/dead-letters", outage).await;
        let shown = sub.show().await;
        assert_eq!(shown["state"], "active");
        began.push(time_of(&shown["failing_since"]));
        pause(SUSPEND_AFTER).await;
        if outage == 2 {
            server.restart().await;
        }
    }
    assert!(began[0] < began[1] && began[1] < began[2], "{began:?}");
    still_gets_messages(&server, &sub).await;
}

#[tokio::test]
async fn the_time_that_belfry_was_down_is_not_held_against_an_endpoint() {
    let mut answers = [Answer::status(503)].into_iter();
    let hook = Receiver::answering(move |_| answers.next().unwrap_or_else(Answer::hang)).await;
    let mut server = impatient().start().await;
    let settings = json!({"retry_delays": [0.01, 0.01], "timeout": 600, "ordered": true});
    let sub = server.webhook("orders", &hook, settings).await;
    server.publish("orders", json!({"data": 0})).await;
    sub.wait_list("/attempts", 1).await;
    hook.wait(2).await;
    server.kill().await;
    pause(SUSPEND_AFTER).await;

    hook.answer(failing(1, Answer::status(503)));
    server.start_again().await;
    still_gets_messages(&server, &sub).await;
}

#[tokio::test]
async fn a_new_endpoint_inherits_neither_the_failures_nor_the_waits_of_the_old_one() {
    let (old, new) = (Receiver::answering(|_| Answer::status(503)).await, Receiver::start().await);
    let server = Server::start().await;
    let given_up = server.webhook("news", &old, json!({"retry_delays": []})).await;
    let waiting = server.webhook("orders", &old, json!({"retry_delays": [3600]})).await;
    for (topic, sub) in [("news", &given_up), ("orders", &waiting)] {
        server.publish(topic, json!({"data": 0})).await;
        sub.wait_list("/attempts", 1).await;
    }
    // Long enough for the one with nothing to send to go idle.
    pause(2.5).await;
    for sub in [&given_up, &waiting] {
        assert!(sub.show().await["failing_since"].is_string());
        sub.patch(json!({"endpoint": new.url(), "skip_confirmation": true})).await.expect(200);
        eventually("a clean record", async || sub.show().await["failing_since"].is_null()).await;
        sub.drained().await;
    }
    assert_eq!(new.messages().len(), 1);
}

#[tokio::test]
async fn steady_failure_suspends_even_if_each_message_is_given_up_at_once() {
    let (server, hook) = (impatient().start().await, Receiver::answering(|_| Answer::status(500)).await);
    let sub = server.webhook("orders", &hook, json!({"retry_delays": []})).await;
    eventually("a suspension", async || {
        server.publish("orders", json!({"data": 0})).await;
        sub.state().await == "suspended"
    })
    .await;
}

#[tokio::test]
async fn a_long_wait_for_a_retry_is_no_quiet_time() {
    let (server, hook) = (impatient().start().await, Receiver::answering(|_| Answer::status(503)).await);
    let sub = server.webhook("orders", &hook, json!({"retry_delays": [SUSPEND_AFTER, 3600]})).await;
    server.publish("orders", json!({"data": 0})).await;
    sub.becomes("suspended").await;
}

#[tokio::test]
async fn a_failing_mail_server_suspends_nobody_but_a_failing_mailbox_is_suspended() {
    let mail = SmtpSink::start().await;
    mail.answer(|to| if to == "full@example.com" { "452 4.2.2 Mailbox full" } else { "421 4.3.2 Busy" });
    let server = impatient().smtp(&mail).start().await;
    let subscribe = async |address: &str| {
        let delays = [SUSPEND_AFTER, 0.01, 3600.0];
        let settings = json!({"transport": "email", "endpoint": address, "skip_confirmation": true, "retry_delays": delays});
        server.subscribe("orders", settings).await
    };
    let (full, sound) = (subscribe("full@example.com").await, subscribe("ada@example.com").await);
    server.publish("orders", json!({"data": "hello"})).await;
    full.becomes("suspended").await;
    eventually("a third attempt, or a suspension", async || {
        sound.get("/attempts").await.items().len() == 3 || sound.state().await != "active"
    })
    .await;
    assert_eq!(sound.state().await, "active");
}
