//! A right that is taken away stops working, and only someone who holds it can lift a stop.

use super::*;
use crate::smn::Smn;

/// A webhook that a `subscribe` key makes, and its endpoint confirms.
async fn confirmed_webhook(server: &Server, key: &Client, topic: &str, hook: &Receiver) -> Sub {
    let sub = key.subscribe(topic, json!({"transport": "webhook", "endpoint": hook.url()})).await;
    confirm(server, hook).await;
    sub.through(server)
}

async fn confirm(server: &Server, hook: &Receiver) {
    let request = hook.wait_type("belfry.subscription.confirm").await.json();
    press(server, request["data"]["confirm_url"].as_str().unwrap()).await.expect(200);
}

/// Publishes, and returns once that has reached a webhook which nothing stops.
async fn publish_past(server: &Server, topic: &str) {
    let witness = Receiver::start().await;
    server.webhook(topic, &witness, json!({})).await;
    server.publish(topic, json!({"data": "withheld"})).await;
    witness.wait(1).await;
}

#[tokio::test]
async fn leaving_and_coming_back_does_not_undo_a_deleted_key() {
    let (server, hook) = (Server::start().await, Receiver::start().await);
    let smn = Smn::of(&server).await;
    let key = server.key(json!({"role": "subscribe"})).await;
    Smn::new(&server, "default", key.token().unwrap()).confirmed(&hook).await;
    smn.publish(json!({"message": "before"})).await.expect(200);
    let notification = hook.wait_type("Notification").await.json();
    delete_key(&server, &key).await;

    let visitor = server.visitor();
    visitor.get(notification["unsubscribe_url"].as_str().unwrap()).await.expect(200);
    let farewell = hook.wait_type("UnsubscribeConfirmation").await.json();
    visitor.get(farewell["subscribe_url"].as_str().unwrap()).await.expect(200);
    assert_eq!(column(&server.list("/subscriptions").await, "/state"), json!(["suspended"]));
    publish_past(&server, "orders").await;
    assert!(hook.hits().matching(|hit| hit.text().contains("withheld")).is_empty());
}

#[tokio::test]
async fn a_new_endpoint_lifts_a_failure_but_no_pause_and_no_revocation() {
    let server = Server::start().await;
    let gone = Receiver::answering(|_| Answer::status(410)).await;
    let failed = server.webhook("failed", &gone, json!({})).await;
    server.publish("failed", json!({"data": "withheld"})).await;
    failed.becomes("suspended").await;
    let paused = server.webhook("paused", &gone, json!({})).await;
    paused.act("/pause").await;
    server.topic("revoked", json!({})).await;
    let key = server.key(json!({"role": "subscribe"})).await;
    let revoked = confirmed_webhook(&server, &key, "revoked", &Receiver::start().await).await;
    delete_key(&server, &key).await;

    let hooks = [Receiver::start().await, Receiver::start().await, Receiver::start().await];
    for (sub, hook, state) in [(&failed, &hooks[0], "active"), (&paused, &hooks[1], "paused")] {
        assert_eq!(sub.patch(json!({"endpoint": hook.url()})).await.expect(200)["state"], "pending");
        confirm(&server, hook).await;
        assert_eq!(sub.state().await, state);
    }
    let moved = revoked.patch(json!({"endpoint": hooks[2].url(), "skip_confirmation": true})).await;
    assert_eq!(moved.expect(200)["state"], "suspended");
    hooks[0].wait(1).await;
    for (sub, hook, topic) in [(&paused, &hooks[1], "paused"), (&revoked, &hooks[2], "revoked")] {
        publish_past(&server, topic).await;
        assert!(hook.messages().is_empty());
        assert_eq!(sub.act("/resume").await["state"], "active");
        hook.wait(1).await;
    }
}

#[tokio::test]
async fn another_key_of_the_owner_keeps_only_what_it_may_receive() {
    let server = Server::start().await;
    for (topic, other, state) in [
        ("a", json!({"role": "subscribe", "topics": ["news"]}), "suspended"),
        ("b", json!({"role": "publish"}), "suspended"),
        ("c", json!({"role": "subscribe", "filter": {"types": ["public"]}}), "suspended"),
        ("d", json!({"role": "subscribe", "topics": ["d*"]}), "active"),
        ("e", json!({"role": "admin"}), "active"),
    ] {
        let (hook, mut other) = (Receiver::start().await, other);
        other["owner"] = topic.into();
        server.topic(topic, json!({})).await;
        let first = server.key(json!({"role": "subscribe", "owner": topic, "topics": [topic]})).await;
        let other = server.key(other).await;
        let sub = confirmed_webhook(&server, &first, topic, &hook).await;
        delete_key(&server, &first).await;
        assert_eq!(sub.state().await, state, "{topic}");
        publish_past(&server, topic).await;
        if state == "active" {
            hook.wait(1).await;
            delete_key(&server, &other).await;
            assert_eq!(sub.state().await, "suspended", "{topic}");
        } else {
            assert!(hook.messages().is_empty(), "{topic}");
        }
    }
}

#[tokio::test]
async fn a_narrower_key_resumes_a_subscription_with_its_own_filter() {
    let server = Server::start().await;
    server.topic("payroll", json!({})).await;
    let wide = server.key(json!({"role": "subscribe", "owner": "acme"})).await;
    let narrow = json!({"role": "subscribe", "owner": "acme", "filter": {"types": ["public"]}});
    let narrow = server.key(narrow).await;
    let sub = wide.subscribe("payroll", json!({"transport": "websocket", "name": "ours"})).await;
    let by_token = sub.through(&server.with_token(sub.field("token")));
    let mut socket = by_token.socket("").await;
    delete_key(&server, &wide).await;
    for kind in ["secret", "public"] {
        server.publish("payroll", json!({"type": kind, "data": 1})).await;
    }
    assert_eq!(socket.until_closed().await, (vec![], 4409));
    by_token.post("/resume", json!({})).await.problem(403);

    assert_eq!(sub.through(&narrow).act("/resume").await["state"], "active");
    assert_eq!(by_token.socket("").await.next().await["type"], "public");
}

#[tokio::test]
async fn a_portal_link_does_not_bring_back_what_a_deleted_key_made() {
    let server = Server::start().await;
    server.topic("orders", json!({})).await;
    let acme = json!({"role": "subscribe", "owner": "acme"});
    let key = server.key(acme.clone()).await;
    let sub = key.puller("orders", json!({})).await.through(&server);
    let link = server.post("/portal-links", json!({"owner": "acme"})).await.expect(201);
    let entry = server.visitor().get(link["url"].as_str().unwrap()).await;
    let cookie = entry.header("set-cookie").unwrap().split(';').next().unwrap();
    let page =
        server.visitor().get(&format!("/portal/subscription?id={}", sub.id)).header("cookie", cookie).await;
    let page = page.text();
    let csrf = page.split_once(r#"name="csrf" value=""#).expect(&page).1.split('"').next().unwrap();
    let resume =
        || press(&server, "/portal/resume").header("cookie", cookie).form(&[("csrf", csrf), ("id", &sub.id)]);

    delete_key(&server, &key).await;
    assert_eq!(resume().await.status, 403);
    assert_eq!(sub.state().await, "suspended");
    server.key(acme).await;
    assert_eq!(sub.state().await, "suspended");
    resume().await;
    assert_eq!(sub.state().await, "active");
}

#[tokio::test]
async fn a_reading_link_ends_with_its_owners_access() {
    let (server, sink) = with_mail(Server::builder()).await;
    server.topic("results", json!({"sensitive": true})).await;
    let key = server.key(json!({"role": "subscribe"})).await;
    key.subscribe("results", json!({"transport": "email", "endpoint": ADA})).await;
    press(&server, &sink.wait(ADA, 1).await[0].link()).await.expect(200);
    server.publish("results", json!({"data": 1})).await;
    let link = sink.wait(ADA, 2).await[1].link();
    server.visitor().get(&link).await.expect(200);
    delete_key(&server, &key).await;
    server.visitor().get(&link).await.expect(410);
}

#[tokio::test]
async fn a_narrower_key_gets_no_retry_and_no_replay_of_what_it_may_not_receive() {
    let server = Server::start().await;
    server.topic("payroll", json!({})).await;
    let wide = server.key(json!({"role": "subscribe", "owner": "acme"})).await;
    let narrow = json!({"role": "subscribe", "owner": "acme", "filter": {"types": ["public"]}});
    let narrow = server.key(narrow).await;
    let sub = wide.puller("payroll", json!({})).await;
    for kind in ["secret", "secret", "public"] {
        server.publish("payroll", json!({"type": kind, "data": 1})).await;
    }
    let items = sub.pull_exactly(3).await;
    for (items, action) in [(&items[..1], "park"), (&items[1..], "retry")] {
        sub.post("/nack", json!({"receipts": column(items, "/receipt"), "action": action})).await.expect(200);
    }
    delete_key(&server, &wide).await;

    let sub = sub.through(&narrow);
    sub.act("/resume").await;
    sub.act("/dead-letters/replay").await;
    assert_eq!(positions(&sub.pull_exactly(1).await), [2]);
    let mut withheld = positions(&sub.wait_list("/dead-letters?cause=forbidden", 2).await);
    withheld.sort_unstable();
    assert_eq!(withheld, [0, 1]);
}
