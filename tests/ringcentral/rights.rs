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
async fn presence_of_opens_colleagues_presence_and_nothing_else() {
    let server = Server::start().await;
    server.topic("ringcentral", json!({})).await;
    let watcher = async |ids: Value| {
        let ours = json!({"role": "subscribe", "account_id": "7", "extension_id": "20", "owner": "team", "presence_of": ids});
        server.key(ours).await
    };
    let (some, all) = (watcher(json!(["98765", "12345"])).await, watcher(json!(["*"])).await);
    let (of_some, of_all) = (
        some.puller("ringcentral", json!({})).await,
        all.puller("ringcentral", json!({"name": "all"})).await,
    );
    assert!(server.list("/keys").await.iter().any(|key| key["presence_of"] == json!(["12345", "98765"])));

    let (user, hook) = (log_in(&server, some.token().unwrap()).await, Receiver::answering(echo).await);
    let of = |rest: &str| format!("{ACCOUNT}/extension/{rest}");
    let detailed = "/restapi/v1.0/account/~/extension/12345/presence?detailedTelephonyState=true";
    let own = path(&user.post(BASE, by_webhook(&[detailed], &hook)).await.expect(200));
    let filters = json!({"eventFilters": [of("12345/presence"), of("98765/presence"), OWN_MESSAGES]});
    user.put(&own, filters).await.expect(200);
    for filter in [of("12345/message-store"), of("12345"), of("21/presence"), format!("{ACCOUNT}/presence")] {
        refused(&user.post(BASE, by_pubnub(&[&filter])).await, 403, "SUB-405");
    }
    let everyone = log_in(&server, all.token().unwrap()).await;
    everyone.post(BASE, by_pubnub(&[&format!("{ACCOUNT}/presence")])).await.expect(200);

    let private = ["12345/message-store", "12345/message-store/presence", "12345/telephony/sessions"].map(of);
    let open = ["21/presence", "12345/presence/dnd", "98765/presence"].map(of);
    for event in private.iter().chain(&open).map(String::as_str).chain([PRESENCE]) {
        emit(&server, event, json!({})).await;
    }
    assert_eq!(notifications(&hook, 1).await[0]["event"], open[2]);
    assert_eq!(column(&of_some.pull(10).await, "/message/type"), json!(open[1..]));
    assert_eq!(column(&of_all.pull(10).await, "/message/type"), json!(open));
    // The owner's key without `presence_of` gains nothing through what this one has made.
    of_some.through(&extension_key(&server, "20").await).post("/pull", json!({})).await.problem(404);
    for bad in [json!([]), json!(["1*"]), json!(["21/message-store"])] {
        server.post("/keys", json!({"role": "subscribe", "presence_of": bad})).await.problem(422);
    }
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
