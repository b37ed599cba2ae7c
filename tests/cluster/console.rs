//! The console needs no sticky sessions.

use super::*;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL: scripts/test cluster"]
async fn a_session_from_one_node_holds_on_another_until_its_key_is_deleted() {
    let postgres = Postgres::start().await;
    let [a, b] = nodes_on(&postgres, |node| node).await;
    let key = a.post("/keys", json!({"role": "admin"})).await.expect(201);
    let sign_in = a.visitor().call("POST", &format!("{}/console/sign-in", a.url()));
    let entry = sign_in.form(&[("key", key["token"].as_str().unwrap())]).await;
    let cookie = entry.header("set-cookie").unwrap().split(';').next().unwrap();
    let overview = || b.visitor().get(&format!("{}/console/", b.url())).header("cookie", cookie);
    assert_eq!(overview().await.status, 200);

    assert_eq!(a.delete(&format!("/keys/{}", key["id"].as_str().unwrap())).await.status, 204);
    eventually("the session to end", async || overview().await.status == 303).await;
}
