//! A topic has only so many workers for one host. The others wait their turn, on disk if need be.

use super::idle::{arrivals, many_webhooks};
use super::*;

/// One send at a time to a host, and so four workers.
async fn narrow_server() -> Server {
    Server::builder().set("max_in_flight_per_host", 1).set("cached_subscriptions", 0).start().await
}

#[tokio::test]
async fn those_that_wait_for_a_dead_host_hold_no_memory_and_delay_no_others() {
    let (dead, alive) = (Receiver::answering(|_| Answer::hang()).await, Receiver::start().await);
    let server = narrow_server().await;
    many_webhooks(&server, "news", &dead, 600).await;
    many_webhooks(&server, "news", &alive, 50).await;
    server.publish("news", json!({"data": 1})).await;
    alive.wait(50).await;
    eventually("only the workers to stay", async || gauge(&server, "loaded_subscriptions").await <= 4.0)
        .await;
    assert_eq!(gauge(&server, "backlog").await, 600.0);

    dead.answer(|_| Answer::ok());
    dead.release();
    eventually("the rest", async || arrivals(&dead).len() == 600).await;
}

#[tokio::test]
async fn workers_that_always_have_more_give_way_to_those_that_wait() {
    let (server, receiver) = (narrow_server().await, Receiver::answering(|_| Answer::ok().after(0.02)).await);
    many_webhooks(&server, "news", &receiver, 12).await;
    // The first four alone would take over a minute.
    server.publish_many("news", 1000).await;
    eventually("each to have had a turn", async || {
        arrivals(&receiver).keys().filter(|(_, position)| *position == 0).count() == 12
    })
    .await;
    assert!(receiver.positions().iter().all(|position| *position < 999));
}
