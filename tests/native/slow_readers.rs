//! What streams hold in memory for clients that do not read.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpSocket;

use super::*;

/// One read of these is many batches.
async fn publish_heavy(server: &Server, count: usize) {
    let message = json!({"data": "x".repeat(16_000), "variants": {"email": "y".repeat(16_000)}});
    for _ in 0..count / 50 {
        server
            .post("/topics/orders/messages/batch", json!({"messages": vec![&message; 50]}))
            .await
            .expect(201);
    }
}

#[tokio::test]
async fn streams_that_share_a_small_budget_miss_nothing() {
    let server = Server::builder().set("tail_bytes", 0).set("buffer_bytes", 16 << 20).start().await;
    publish_heavy(&server, 200).await;
    let read = async || positions(&server.socket("/topics/orders/socket?after=-1").await.take(200).await);
    assert_eq!(join_all((0..8).map(|_| read())).await, vec![upto(200); 8]);
}

#[tokio::test]
async fn clients_that_do_not_read_hold_no_page_each() {
    const CLIENTS: u64 = 40;
    let server = Server::builder()
        .set("tail_bytes", 0)
        .set("buffer_bytes", 16 << 20)
        .set("ping_interval", 600)
        .start()
        .await;
    publish_heavy(&server, 400).await;
    server.socket("/topics/orders/socket?after=-1").await.take(400).await;
    let (before, mut clients) = (server.rss(), Vec::new());
    for _ in 0..CLIENTS {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_recv_buffer_size(4096).unwrap();
        let mut client = socket.connect(server.address).await.unwrap();
        let path = format!("/api/v1/topics/orders/events?after=-1&token={ADMIN_KEY}");
        client.write_all(format!("GET {path} HTTP/1.1\r\nhost: localhost\r\n\r\n").as_bytes()).await.unwrap();
        within("the first events", client.read_exact(&mut [0; 20_000])).await.unwrap();
        clients.push(client);
    }
    let grown = server.rss().saturating_sub(before);
    assert!(grown < CLIENTS << 20, "{} KiB per client", (grown / CLIENTS) >> 10);
}
