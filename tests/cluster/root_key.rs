//! A command that changes the database beside running nodes.

use super::*;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL: scripts/test cluster"]
async fn a_replaced_root_key_stops_working_on_every_node() {
    let postgres = Postgres::start().await;
    let nodes: [_; 2] = nodes_on(&postgres, |node| node).await;
    nodes[0].topic("orders", json!({})).await;
    let mut socket = nodes[1].socket("/topics/orders/socket").await;

    let mut replace = nodes[0].command();
    let output = replace.env_remove("BELFRY_ADMIN_KEY").args(["root-key", "replace"]).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let new = String::from_utf8(output.stdout).unwrap();
    // The guarantee is stated as a time, so this waits for it. A node that cannot keep it must answer 503.
    pause(5.0).await;
    for node in &nodes {
        let status = node.post("/topics/orders/messages", json!({"data": "late"})).await.status;
        assert!([401, 503].contains(&status), "answered {status}");
        node.with_token(new.trim()).publish("orders", json!({"data": "unseen"})).await;
    }
    assert_eq!(socket.until_closed().await.0, [] as [Value; 0]);
}
