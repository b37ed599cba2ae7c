//! Pull: long polls, leases and competing consumers.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use tokio::task::JoinSet;

use super::*;

async fn nack(sub: &Sub, items: &[Value], action: &str) {
    sub.post("/nack", json!({"receipts": column(items, "/receipt"), "action": action})).await.expect(200);
}

#[tokio::test]
async fn a_pull_leases_up_to_max_and_an_ack_settles() {
    let server = Server::start().await;
    let sub = server.puller("orders", json!({"ack_deadline": 600})).await;
    assert_eq!(sub.pull(10).await.len(), 0);
    let published = server.publish_many("orders", 15).await;

    let first = sub.post("/pull", json!({})).await.items();
    assert_eq!(positions(&first), upto(10));
    assert_eq!((&first[0]["attempt"], &first[0]["message"]["id"]), (&json!(1), &published[0]["id"]));
    assert_eq!(positions(&sub.pull(2).await), [10, 11]);
    for _ in 0..2 {
        sub.ack(&first).await;
    }
    assert_eq!(sub.show().await["backlog"], 5);
    assert_eq!(delivery_status(&server, &published[0], &sub).await, "delivered");

    sub.post("/ack", json!({"position": 13})).await.expect(200);
    assert_eq!(positions(&sub.pull(10).await), [14]);
    assert_eq!(server.list("/topics/orders/messages").await.len(), 15, "acknowledging trims nothing");
}

#[tokio::test]
async fn a_long_poll_waits_its_time_or_wakes_on_a_publish() {
    let server = Server::start().await;
    let sub = server.puller("orders", json!({"filter": {"types": ["wanted"]}})).await;
    let started = Instant::now();
    assert_eq!(sub.post("/pull", json!({"wait": 0.3})).await.items().len(), 0);
    assert!(started.elapsed().as_secs_f64() >= 0.3);

    let started = Instant::now();
    let (reply, ()) = tokio::join!(sub.post("/pull", json!({"wait": 30})).into_future(), async {
        for kind in ["other", "wanted"] {
            pause(0.2).await;
            server.publish("orders", json!({"type": kind, "data": 0})).await;
        }
    });
    assert_eq!(positions(&reply.items()), [1]);
    assert!(started.elapsed().as_secs() < 30, "it did not sit out its wait");
}

#[tokio::test]
async fn a_lapsed_lease_comes_back_until_the_attempts_run_out() {
    let server = Server::start().await;
    let sub = server.puller("orders", json!({"ack_deadline": 0.3, "max_attempts": 2})).await;
    server.publish("orders", json!({"data": 0})).await;
    let started = Instant::now();
    let (first, second) = (sub.pull_exactly(1).await, sub.pull_exactly(1).await);
    assert!(started.elapsed().as_secs_f64() >= 0.3);
    assert_eq!((&first[0]["attempt"], &second[0]["attempt"]), (&json!(1), &json!(2)));

    assert_eq!(positions(&sub.wait_list("/dead-letters", 1).await), [0]);
    assert_eq!(sub.pull(10).await.len(), 0);
}

#[tokio::test]
async fn a_nack_retries_parks_or_skips() {
    let server = Server::start().await;
    let sub = server.puller("orders", json!({"ack_deadline": 600})).await;
    let published = server.publish_many("orders", 3).await;
    let items = sub.pull_exactly(3).await;
    for (item, action) in items.chunks(1).zip(["retry", "park", "skip"]) {
        nack(&sub, item, action).await;
    }
    let again = sub.pull_exactly(1).await;
    assert_eq!((positions(&again), &again[0]["attempt"]), (vec![0], &json!(2)));
    // The receipt of the first attempt has no effect on the second.
    nack(&sub, &items[..1], "park").await;
    sub.ack(&again).await;

    for (message, state) in published.iter().zip(["delivered", "dead", "skipped"]) {
        assert_eq!(delivery_status(&server, message, &sub).await, state);
    }
    sub.act("/dead-letters/replay").await;
    assert_eq!(positions(&sub.pull_exactly(1).await), [1]);
}

/// On a stalled machine the lease may lapse before it is extended, and then a longer one is tried.
#[tokio::test]
async fn extending_keeps_a_message_and_its_receipt() {
    let server = Server::start().await;
    for deadline in [1, 5, 25] {
        let sub =
            server.puller("orders", json!({"name": deadline.to_string(), "ack_deadline": deadline})).await;
        server.publish_many("orders", 2).await;
        let items = sub.pull_exactly(2).await;
        sub.patch(json!({"ack_deadline": 600})).await.expect(200);
        if sub.post("/extend", json!({"receipts": [items[0]["receipt"]]})).await.expect(200)["count"] == 0 {
            continue;
        }
        let lapsed = sub.pull_exactly(1).await;
        assert_eq!(positions(&lapsed), positions(&items[1..]));
        sub.ack(&[items[0].clone(), lapsed[0].clone()]).await;
        assert_eq!(sub.show().await["backlog"], 0);
        return;
    }
    panic!("no lease could be extended");
}

#[tokio::test]
async fn leases_receipts_attempts_and_acks_outlive_a_crash() {
    let mut server = Server::start().await;
    let sub = server.puller("orders", json!({"ack_deadline": 600})).await;
    server.publish_many("orders", 5).await;
    let items = sub.pull_exactly(4).await;
    sub.ack(&items[1..2]).await;
    nack(&sub, &items[2..3], "retry").await;
    server.crash_and_restart().await;

    let rest = sub.pull(10).await;
    assert_eq!((positions(&rest), column(&rest, "/attempt")), (vec![2, 4], json!([2, 1])));
    server.crash_and_restart().await;
    assert_eq!(sub.pull(10).await.len(), 0);
    sub.ack(&[items, rest].concat()).await;
    assert_eq!(sub.show().await["backlog"], 0);
}

#[tokio::test]
async fn an_ordered_subscription_leases_one_message_at_a_time() {
    let server = Server::start().await;
    let sub = server.puller("orders", json!({"ordered": true, "ack_deadline": 600})).await;
    server.publish_many("orders", 2).await;
    let first = sub.pull(10).await;
    assert_eq!((positions(&first), sub.pull(10).await.len()), (vec![0], 0));
    nack(&sub, &first, "retry").await;
    let again = sub.pull(10).await;
    assert_eq!(positions(&again), [0]);
    sub.ack(&again).await;
    assert_eq!(positions(&sub.pull(10).await), [1]);
}

#[tokio::test]
async fn bad_requests_and_foreign_receipts_change_nothing() {
    let (server, hook) = (Server::start().await, Receiver::start().await);
    let settings = json!({"ack_deadline": 600, "start": "earliest"});
    let old = server.puller("orders", settings.clone()).await;
    server.publish("orders", json!({"data": 0})).await;
    let foreign = column(&old.pull_exactly(1).await, "/receipt");
    old.delete("").await.expect(204);
    let sub = server.puller("orders", settings).await;
    let own = column(&sub.pull_exactly(1).await, "/receipt");

    for (route, body) in [
        ("/pull", json!({"wait": 31})),
        ("/pull", json!({"max": 0})),
        ("/ack", json!({})),
        ("/ack", json!({"position": 1})),
        ("/ack", json!({"receipts": ["nonsense"]})),
        ("/ack", json!({"receipts": foreign})),
        ("/nack", json!({"receipts": own, "action": "burn"})),
    ] {
        sub.post(route, body).await.problem(422);
    }
    assert_eq!(sub.show().await["backlog"], 1);
    server.webhook("orders", &hook, json!({})).await.post("/pull", json!({})).await.problem(409);
}

#[tokio::test]
async fn a_seek_ends_every_lease() {
    let server = Server::start().await;
    let sub = server.puller("orders", json!({"ack_deadline": 600})).await;
    server.publish_many("orders", 3).await;
    let before = sub.pull_exactly(3).await;
    sub.post("/seek", json!({"position": 1})).await.expect(200);
    assert_eq!(positions(&sub.pull(10).await), [1, 2]);
    sub.ack(&before).await;
    assert_eq!(sub.show().await["backlog"], 2);
}

/// No lease lapses here, so a message that two consumers get was leased to both at once.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn twenty_consumers_share_fifty_thousand_messages_and_none_is_leased_twice() {
    const COUNT: usize = 50_000;
    let server = Server::start().await;
    let sub = server.puller("orders", json!({"ack_deadline": 3600})).await;
    let acked = Arc::new(AtomicUsize::new(0));
    let consume = |sub: Sub, acked: Arc<AtomicUsize>| async move {
        let (mut got, mut last_progress) = (Vec::new(), (0, Instant::now()));
        while let count @ ..COUNT = acked.load(SeqCst) {
            if count > last_progress.0 {
                last_progress = (count, Instant::now());
            }
            assert!(last_progress.1.elapsed() < DEADLINE, "stuck at {count}");
            let items = sub.post("/pull", json!({"max": 100, "wait": 0.5})).await.items();
            if !items.is_empty() {
                sub.ack(&items).await;
                acked.fetch_add(items.len(), SeqCst);
                got.extend(positions(&items));
            }
        }
        got
    };
    let consumers: JoinSet<_> = (0..20).map(|_| consume(sub.clone(), acked.clone())).collect();
    server.publish_many("orders", COUNT).await;

    let shares = consumers.join_all().await;
    assert!(shares.iter().all(|share| !share.is_empty()));
    assert!(sorted(shares.concat()) == upto(COUNT as u64), "some message came twice, or never");
    assert_eq!(sub.show().await["backlog"], 0);
}
