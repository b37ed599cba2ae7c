//! The metrics of what is stored.

use super::*;

#[tokio::test]
async fn subscriptions_are_counted_by_state_and_the_database_by_its_size() {
    let server = Server::start().await;
    let hook = Receiver::answering(|_| Answer::status(500)).await;
    server.webhook("orders", &hook, json!({"skip_confirmation": false})).await;
    let mut subs = Vec::new();
    for name in ["a", "b", "c", "d"] {
        subs.push(server.puller("orders", json!({"name": name})).await);
    }
    subs[0].act("/pause").await;
    subs[1].post("/renew", json!({"expires_in": 0.05})).await.expect(200);
    subs[1].becomes("expired").await;
    for (state, count) in
        [("pending", 1), ("active", 2), ("paused", 1), ("suspended", 0), ("cancelled", 0), ("expired", 1)]
    {
        assert_eq!(
            metric(&server, &format!("subscriptions{{state=\"{state}\"}}")).await,
            f64::from(count),
            "{state}"
        );
    }

    let before = metric(&server, "database_size_bytes").await;
    // Random, so that PostgreSQL cannot compress it.
    let data: Vec<u8> = (0..1 << 20).map(|_| rand::random()).collect();
    server.call("POST", "/topics/orders/messages/raw").body(data).await.expect(201);
    assert!(metric(&server, "database_size_bytes").await > before + 900_000.0);
}

#[tokio::test]
async fn the_backlog_is_as_old_as_the_oldest_message_that_an_active_subscription_waits_for() {
    const DAY: f64 = 86_400.0;
    let mut server = Server::start().await;
    let age = async |server: &Server| metric(server, "backlog_age_seconds").await;
    let (old, new) = (server.puller("old", json!({})).await, server.puller("new", json!({})).await);
    server.puller("old", json!({"name": "choosy", "filter": {"types": ["other"]}})).await;
    assert_eq!(age(&server).await, 0.0);
    server.publish_many("old", 2).await;
    server.stop().await;
    execute(&server, "UPDATE messages SET published_at = published_at - (2 - position) * 86400000000").await;
    server.start_again().await;
    server.publish("new", json!({"data": 1})).await;
    let is_days_old = async |days: f64| {
        eventually(&format!("an age of {days} days"), async || (age(&server).await / DAY).floor() == days)
            .await
    };

    is_days_old(2.0).await;
    let leased = old.pull_exactly(1).await;
    is_days_old(2.0).await;
    old.ack(&leased).await;
    is_days_old(1.0).await;
    old.act("/pause").await;
    is_days_old(0.0).await;
    assert!(age(&server).await > 0.0);
    new.ack(&new.pull_exactly(1).await).await;
    assert_eq!(age(&server).await, 0.0);
}

#[tokio::test]
async fn a_scrape_reads_a_bounded_number_of_messages_and_none_twice() {
    let server = Server::builder().sqlite().set("tail_bytes", 0).start().await;
    for number in 0..40 {
        let topic = format!("topic-{number}");
        server.topic(&topic, json!({"retention": null})).await;
        server.puller(&topic, json!({})).await;
        server.publish(&topic, json!({"data": 1})).await;
    }
    let mut queries = Vec::new();
    for _ in 0..4 {
        queries.push(metric(&server, "database_queries_total").await);
    }
    // The first scrape reads 32 of the 40, and its count includes those.
    assert_eq!([queries[1] - queries[0], queries[3] - queries[1]], [8.0, 0.0]);
}
