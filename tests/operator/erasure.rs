//! Erasing an address.

use super::*;

const ADA: &str = "ada@example.org";
const EVENTS: &str = "/topics/belfry.events/messages";

async fn erase(client: &Client, endpoint: &str) -> Value {
    client.post("/erasures", json!({"endpoint": endpoint})).await.expect(200)["count"].take()
}

async fn events_text(client: &Client) -> String {
    json!(client.list(EVENTS).await).to_string()
}

/// What is left on disk once the free space is gone too.
async fn compacted(server: &mut Server) -> Stored {
    server.stop().await;
    let compact = server.command().arg("compact").output().unwrap();
    assert!(compact.status.success(), "{compact:?}");
    let stored = server.stored().await;
    server.start_again().await;
    stored
}

/// Events tell a subscription's name, so these hold the address.
fn named(address: &str) -> Value {
    json!({"transport": "email", "endpoint": address, "name": address, "skip_confirmation": true})
}

/// A subscription whose history quotes the mail server's refusal.
async fn bounced(client: &Client, topic: &str, settings: Value) -> Sub {
    let sub = client.subscribe(topic, settings).await;
    client.publish(topic, json!({"data": "Hello"})).await;
    sub.becomes("suspended").await;
    assert!(json!(sub.wait_list("/attempts", 1).await).to_string().contains("@example.org"));
    sub
}

fn refuse_by_name(sink: &SmtpSink) {
    sink.answer(|to| format!("550 5.1.1 <{to}>: no such user").leak());
}

#[tokio::test]
async fn an_erased_address_is_nowhere_in_the_database_and_stays_opted_out() {
    let sink = SmtpSink::start().await;
    let mut server = Server::builder().smtp(&sink).start().await;
    let alerts = server.puller("belfry.events", json!({})).await;
    let mut links = Vec::new();
    for (count, topic) in [(1, "left"), (2, "stayed")] {
        server.subscribe(topic, email(ADA, true)).await;
        server.publish(topic, json!({"data": "Hello"})).await;
        links.push(sink.wait(ADA, count).await[count - 1].unsubscribe_link());
    }
    server.visitor().call("POST", &links[0]).await.expect(200);
    refuse_by_name(&sink);
    let current = bounced(&server, "current", named("Ada@example.org")).await;
    bounced(&server, "deleted", named(ADA)).await.delete("").await.expect(204);
    let moved = bounced(&server, "moved", email(ADA, true)).await;
    moved.patch(json!({"endpoint": "grace@example.org"})).await.expect(200);
    eventually("every event", async || rows(&server, "events").await == 0).await;
    let leased = alerts.pull(100).await;
    alerts
        .post("/nack", json!({"receipts": column(&leased, "/receipt"), "action": "park"}))
        .await
        .expect(200);
    let events = server.list(EVENTS).await;
    assert!(json!(events).to_string().contains(ADA));

    assert_eq!(erase(&server, " ADA@Example.org").await, 3);
    assert_eq!(erase(&server, ADA).await, 0);
    current.get("").await.problem(404);
    assert_eq!(rows(&server, &format!("attempts WHERE subscription_id = '{}'", &current.id[4..])).await, 0);
    assert!(moved.get("/attempts").await.text().contains("<[erased]>"));
    let after = server.list(EVENTS).await;
    assert_eq!(column(&after[..events.len()], "/id"), column(&events, "/id"));
    assert!(
        !json!(after).to_string().to_lowercase().contains(ADA)
            && json!(after).to_string().contains("[erased]")
    );
    let stored = compacted(&mut server).await;
    assert!(stored.holds(b"grace@example.org") && !stored.holds(b"da@example.org"));

    assert_eq!(server.subscribe("left", email(ADA, true)).await.state().await, "cancelled");
    let again = server.subscribe("stayed", email(ADA, true)).await;
    assert_eq!(again.state().await, "active");
    server.visitor().call("POST", &links[1]).await.expect(200);
    assert_eq!(again.state().await, "cancelled");
}

#[tokio::test]
async fn an_erasure_spares_other_projects_and_longer_addresses() {
    let sink = SmtpSink::start().await;
    refuse_by_name(&sink);
    let server = Server::builder().smtp(&sink).start().await;
    let shop = project(&server, "shop").await;
    let mut spared = Vec::new();
    for (client, address) in [(&*server, "nada@example.org"), (&shop, ADA)] {
        client.topic("belfry.events", json!({})).await;
        spared.push((client, address, bounced(client, "news", named(address)).await));
        eventually("the event", async || events_text(client).await.contains(address)).await;
    }
    server.subscribe("other", email("Äda@BÜCHER.example", true)).await;

    assert_eq!(erase(&server, ADA).await, 0);
    assert_eq!(erase(&server, "äda@xn--bcher-kva.example").await, 1);
    for (client, address, sub) in spared {
        assert!(sub.get("/attempts").await.text().contains(address));
        assert!(!events_text(client).await.contains("[erased]"));
    }
    for wrong in ["", "ada", "ada@", "ftp://example.org"] {
        server.post("/erasures", json!({"endpoint": wrong})).await.problem(422);
    }
    let filtered = server.key(json!({"role": "admin", "filter": {"types": ["a"]}})).await;
    filtered.post("/erasures", json!({"endpoint": ADA})).await.problem(403);
}

#[tokio::test]
async fn an_erased_number_takes_its_direct_texts_along() {
    let twilio = Twilio::start().await;
    let mut server = Server::builder().twilio(&twilio).start().await;
    let root = server.visitor();
    let direct = |number: &str, text: &str| {
        root.post("/v2/default/notifications/sms", json!({"endpoint": number, "message": text}))
            .header("x-auth-token", ADMIN_KEY)
    };
    for (number, text) in [("+14155550100", "Your code is seven"), ("+14155550101", "For another")] {
        direct(number, text).await.expect(200);
        twilio.wait(number, 1).await;
    }

    assert_eq!(erase(&server, "+1 (415) 555-0100").await, 1);
    let texts = server.list("/topics/belfry.direct/messages").await;
    assert_eq!(column(&texts, "/type"), json!(["belfry.erased", "sms.+14155550101"]));
    let stored = compacted(&mut server).await;
    assert!(stored.holds(b"For another") && !stored.holds(b"4155550100") && !stored.holds(b"Your code"));
    direct("+14155550100", "Anew").await.expect(200);
    assert_eq!(twilio.wait("+14155550100", 2).await[1].body, "Anew");
}

#[tokio::test]
async fn a_request_that_is_in_flight_during_an_erasure_leaves_no_history() {
    let (mut server, hook) = (Server::start().await, Receiver::answering(|_| Answer::hang()).await);
    server.webhook("orders", &hook, json!({"skip_confirmation": false})).await;
    eventually("the confirmation request", async || hook.open() == 1).await;
    assert_eq!(erase(&server, &hook.url()).await, 1);
    hook.release();
    // A shutdown waits for what is in flight.
    server.stop().await;
    assert_eq!((rows(&server, "attempts").await, rows(&server, "notices").await), (0, 0));
}
