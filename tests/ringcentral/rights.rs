use super::*;
use crate::kit::column;

const ACCOUNT: &str = "/restapi/v1.0/account/7";

async fn extension_key(server: &Server, extension: &str) -> Client {
    server
        .key(json!({"role": "subscribe", "account_id": "7", "extension_id": extension, "owner": "team"}))
        .await
}

#[tokio::test]
async fn a_key_follows_its_own_extension_and_no_other() {
    let (server, root) = start().await;
    let tokens = tokens(&server, extension_key(&server, "20").await.token().unwrap()).await;
    assert_eq!(tokens["owner_id"], "20");
    let user = holder(&server, &tokens);
    let created = user.post(BASE, by_pubnub(&[OWN_MESSAGES])).await.expect(200);
    assert_eq!(created["eventFilters"], json!([format!("{ACCOUNT}/extension/20/message-store")]));
    for (filter, code) in [
        (format!("{ACCOUNT}/extension/200/presence"), "SUB-405"),
        (format!("{ACCOUNT}/telephony/sessions"), "SUB-405"),
        ("/restapi/v1.0/account/8/extension/20".into(), "SUB-406"),
    ] {
        refused(&user.post(BASE, by_pubnub(&[&filter])).await, 403, code);
        refused(&user.put(&path(&created), by_pubnub(&[&filter])).await, 403, code);
    }
    let colleague = log_in(&server, extension_key(&server, "21").await.token().unwrap()).await;
    for other in [&root, &colleague] {
        refused(&other.get(&path(&created)).await, 404, "CMN-102");
        assert_eq!(other.get(BASE).await.expect(200)["records"], json!([]));
    }
    root.post(BASE, by_pubnub(&["/restapi/v1.0/account/~/extension/20/presence"])).await.expect(200);
    server.post("/keys", json!({"role": "subscribe", "extension_id": "*"})).await.problem(422);
}

#[tokio::test]
async fn the_native_api_is_no_way_to_another_extension() {
    let server = Server::start().await;
    server.topic("ringcentral", json!({})).await;
    let own = extension_key(&server, "20").await.puller("ringcentral", json!({})).await;
    let plain =
        server.key(json!({"role": "subscribe"})).await.puller("ringcentral", json!({"name": "plain"})).await;
    let (mine, common) = (format!("{ACCOUNT}/extension/20/presence"), "/team-messaging/v1/posts");
    for event in
        [&format!("{ACCOUNT}/extension/21/presence"), &format!("{ACCOUNT}/presence"), PRESENCE, &mine, common]
    {
        emit(&server, event, json!({})).await;
    }
    assert_eq!(column(&own.pull(10).await, "/message/type"), json!([mine, common]));
    assert_eq!(column(&plain.pull(10).await, "/message/type"), json!([common]));
    // Having the same owner gives no access to another extension either.
    own.through(&extension_key(&server, "21").await).post("/pull", json!({})).await.problem(404);
}

#[tokio::test]
async fn roles_topics_sensitivity_and_deletion_hold_here_too() {
    let (server, root) = start().await;
    let hook = Receiver::answering(echo).await;
    for settings in [json!({"role": "publish"}), json!({"role": "subscribe", "topics": ["orders"]})] {
        let key = server.post("/keys", settings).await.expect(201);
        let user = log_in(&server, text(&key["token"])).await;
        refused(&user.post(BASE, by_webhook(&[OWN_MESSAGES], &hook)).await, 403, "CMN-408");
        server.delete(&format!("/keys/{}", text(&key["id"]))).await.expect(204);
        refused(&user.get(BASE).await, 401, "OAU-213");
    }
    assert!(hook.hits().all().is_empty());
    server.topic("ringcentral", json!({"sensitive": true})).await;
    refused(&root.post(BASE, by_pubnub(&[PRESENCE])).await, 400, "CMN-101");
}
