//! The console's overview of a list that is longer than it examines.

use super::*;

async fn overview(server: &Server, key: &Client) -> String {
    let sign_in = server.visitor().call("POST", &format!("{}/console/sign-in", server.url()));
    let entry = sign_in.form(&[("key", key.token().unwrap())]).await;
    let cookie = entry.header("set-cookie").unwrap().split(';').next().unwrap();
    server.visitor().get(&format!("{}/console/", server.url())).header("cookie", cookie).await.text()
}

#[tokio::test]
async fn the_overview_counts_what_its_key_may_see_and_finds_an_old_suspension() {
    let (server, gone) = (Server::start().await, Receiver::answering(|_| Answer::status(410)).await);
    let suspended = server.webhook("orders", &gone, json!({})).await;
    server.publish("orders", json!({"data": 0})).await;
    suspended.becomes("suspended").await;
    server.puller("orders", json!({})).await.act("/pause").await;
    batch(&server, "news", (0..600).map(puller)).await;
    let of_news = server.key(json!({"role": "admin", "topics": ["news"]})).await;
    let filtered = server.key(json!({"role": "admin", "filter": {"types": ["public"]}})).await;
    filtered.puller("news", json!({})).await;

    for (key, counts) in [(&*server, [601, 1, 1]), (&of_news, [601, 0, 0]), (&filtered, [1, 0, 0])] {
        let page = overview(&server, key).await;
        for (state, count) in ["active", "paused", "suspended"].into_iter().zip(counts) {
            assert!(page.contains(&format!(">{state} <strong>{count}</strong>")), "{state}: {page}");
        }
        assert_eq!(page.contains(&suspended.id), counts[2] == 1);
        assert_eq!(page.contains("Only the newest 500"), counts[0] > 500);
    }
}
