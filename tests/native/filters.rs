//! Which messages a subscription gets.

use super::*;

async fn publish_samples(server: &Server) -> Vec<Value> {
    let samples = [
        ("order.paid", json!({"region": "eu", "tier": "gold"})),
        ("order.paid", json!({"region": "us"})),
        ("order.paid.late", json!({"region": "EU"})),
        ("refund.made", json!({"region": "eu"})),
        ("refunds", json!({})),
    ];
    let mut published = Vec::new();
    for (kind, attributes) in samples {
        published
            .push(server.publish("orders", json!({"type": kind, "attributes": attributes, "data": 0})).await);
    }
    published
}

#[tokio::test]
async fn all_parts_must_hold_and_any_value_of_a_list_may() {
    let server = Server::start().await;
    let mut cases = Vec::new();
    for (filter, expected) in [
        (json!({}), vec![0, 1, 2, 3, 4]),
        (json!({"types": ["order.paid"]}), vec![0, 1]),
        (json!({"types": ["order.paid", "refund.*"]}), vec![0, 1, 3]),
        (json!({"attributes": {"region": ["eu", "us"]}}), vec![0, 1, 3]),
        (json!({"attributes": {"region": ["eu"], "tier": ["gold"]}}), vec![0]),
        (json!({"types": ["refund*"], "attributes": {"region": ["eu"]}}), vec![3]),
        (json!({"types": ["none"]}), vec![]),
    ] {
        let hook = Receiver::start().await;
        let pushed = server.webhook("orders", &hook, json!({"filter": filter})).await;
        let pulled = server.puller("orders", json!({"name": filter.to_string(), "filter": filter})).await;
        cases.push((filter, expected, hook, pushed, pulled));
    }
    let published = publish_samples(&server).await;
    for (filter, expected, hook, pushed, pulled) in cases {
        hook.wait(expected.len()).await;
        pushed.drained().await;
        assert_eq!(sorted(hook.positions()), expected, "{filter}");
        assert_eq!(positions(&pulled.pull(10).await), expected, "{filter}");
        let last = if expected.contains(&4) { "delivered" } else { "filtered" };
        assert_eq!(delivery_status(&server, &published[4], &pushed).await, last, "{filter}");
    }
}

#[tokio::test]
async fn a_keys_filter_is_added_to_its_subscriptions_and_cannot_be_removed() {
    let server = Server::start().await;
    server.topic("orders", json!({})).await;
    let european =
        server.key(json!({"role": "subscribe", "filter": {"attributes": {"region": ["eu"]}}})).await;
    let narrowed = european.puller("orders", json!({"name": "a", "filter": {"types": ["order.*"]}})).await;
    let widened = european.puller("orders", json!({"name": "b"})).await;
    widened.patch(json!({"filter": {"attributes": {"region": ["eu", "us"]}}})).await.expect(200);
    let tab = european.subscribe("orders", json!({"transport": "websocket", "name": "tab"})).await;
    publish_samples(&server).await;

    assert_eq!(positions(&narrowed.pull(10).await), [0]);
    assert_eq!(positions(&widened.pull(10).await), [0, 3]);
    assert_eq!(positions(&tab.socket("").await.take(2).await), [0, 3]);
}

#[tokio::test]
async fn an_idle_filter_wakes_for_its_message_after_many_others_a_change_and_a_restart() {
    let (mut server, hook) = (Server::start().await, Receiver::start().await);
    let sub = server.webhook("orders", &hook, json!({"filter": {"types": ["rare"]}})).await;
    let publish =
        async |server: &Server, kind: &str| server.publish("orders", json!({"type": kind, "data": 0})).await;
    server.publish_many("orders", 2000).await;
    publish(&server, "rare").await;
    hook.wait(1).await;

    sub.patch(json!({"filter": {"types": ["rarer"]}})).await.expect(200);
    publish(&server, "rare").await;
    publish(&server, "rarer").await;
    hook.wait(2).await;
    server.restart().await;
    publish(&server, "rarer").await;
    hook.wait(3).await;
    assert_eq!(hook.positions(), [2000, 2002, 2003]);
}
