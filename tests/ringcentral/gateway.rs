use futures_util::StreamExt;
use tokio_tungstenite::tungstenite::Message;

use super::*;
use crate::kit::{Socket, column, eventually};

/// The URL to connect to.
async fn ticket(user: &Client) -> String {
    let ticket = user.call("POST", "/restapi/oauth/wstoken").await.expect(200);
    assert_eq!(ticket["expires_in"], 600);
    format!("{}?access_token={}", text(&ticket["uri"]), text(&ticket["ws_access_token"]))
}

/// The socket, and its first frame.
async fn connect(server: &Server, url: &str) -> (Socket, Value) {
    let mut socket = server.visitor().socket(url).await;
    let first = socket.next().await;
    (socket, first)
}

async fn recover(server: &Server, url: &str, frame: &Value) -> (Socket, Value) {
    connect(server, &format!("{url}&wsc={}", text(&frame[0]["wsc"]["token"]))).await
}

async fn request(socket: &mut Socket, method: &str, path: &str, body: Value) -> Value {
    socket
        .send(json!([{"type": "ClientRequest", "messageId": "m", "method": method, "path": path}, body]))
        .await;
    let reply = socket.next().await;
    assert!(reply[0]["messageId"] == "m" && reply[0]["headers"].is_object(), "{reply}");
    reply
}

async fn subscribe(socket: &mut Socket) -> Value {
    let body = json!({"eventFilters": [OWN_MESSAGES], "deliveryMode": {"transportType": "WebSocket"}, "expiresIn": 1});
    let mut reply = request(socket, "POST", &format!("{BASE}/"), body).await;
    assert_eq!(text(&reply[0]["headers"]["WSG-SubscriptionId"]), reply[1]["id"]);
    reply[1].take()
}

#[tokio::test]
async fn a_connection_has_one_subscription_that_it_alone_changes() {
    let (server, user) = start().await;
    let (mut socket, details) = connect(&server, &ticket(&user).await).await;
    assert_eq!(json!([details[0]["type"], details[0]["wsc"]["sequence"]]), json!(["ConnectionDetails", 1]));
    assert!(details[1]["recoveryTimeout"] == 180 && details[1].get("recoveryState").is_none());
    let (replaced, created) = (subscribe(&mut socket).await, subscribe(&mut socket).await);
    assert!(created["expiresIn"].as_u64().unwrap() > 86_000);
    refused(&user.get(&path(&replaced)).await, 404, "CMN-102");
    refused(&user.put(&path(&created), json!({})).await, 403, "SUB-528");

    let changed = request(&mut socket, "PUT", &path(&created), json!({"eventFilters": [PRESENCE]})).await;
    assert!(changed[0]["status"] == 200 && changed[0]["headers"].get("WSG-SubscriptionId").is_none());
    emit(&server, MESSAGES, json!("unwanted")).await;
    emit(&server, PRESENCE, json!("a,--Boundary")).await;
    let raw = socket.read().await.unwrap();
    let frame: Value = serde_json::from_str(&raw).unwrap();
    assert!(!raw.contains(",--Boundary") && frame[1]["body"] == "a,--Boundary", "{raw}");
    assert_eq!(
        json!([frame[0]["type"], frame[0]["messageId"]]),
        json!(["ServerNotification", frame[1]["uuid"]])
    );

    socket.send(json!({"not": "a frame"})).await;
    assert_eq!(socket.next().await[1]["errorCode"], "WSG-400");
    assert_eq!(request(&mut socket, "POST", BASE, json!({})).await[0]["status"], 400);
    let deleted = request(&mut socket, "DELETE", &path(&created), Value::Null).await;
    assert!(deleted[0]["status"] == 204 && deleted.get(1).is_none());
    emit(&server, PRESENCE, json!("too late")).await;
    let heartbeat = json!([{"type": "Heartbeat", "messageId": "beat"}]);
    socket.send(heartbeat.clone()).await;
    assert_eq!(socket.next().await, heartbeat);
}

#[tokio::test]
async fn notifications_are_held_until_the_pong() {
    let (server, user) = start().await;
    let (mut socket, _) = connect(&server, &ticket(&user).await).await;
    subscribe(&mut socket).await;
    emit(&server, MESSAGES, json!(1)).await;
    // This client sends its pong only with its next read, so the heartbeat gets there first.
    socket.send(json!([{"type": "Heartbeat", "messageId": "beat"}])).await;
    assert!(matches!(socket.0.next().await, Some(Ok(Message::Ping(_)))));
    assert_eq!(column(&socket.take(2).await, "/0/type"), json!(["Heartbeat", "ServerNotification"]));
}

#[tokio::test]
async fn a_recovery_brings_the_newest_hundred_also_after_a_crash_and_a_refresh() {
    let mut server = Server::start().await;
    let tokens = tokens(&server, ADMIN_KEY).await;
    let url = ticket(&holder(&server, &tokens)).await;
    let (mut first, details) = connect(&server, &url).await;
    let created = subscribe(&mut first).await;
    emit_many(&server, 0..3).await;
    let seen = first.take(3).await;

    // A token from before the subscription replays all its messages, and the old connection is closed.
    let (mut second, recovered) = recover(&server, &url, &details).await;
    assert_eq!(recovered[1]["recoveryState"], "Successful");
    assert_eq!(column(&second.take(3).await, "/1/body"), json!([0, 1, 2]));
    emit_many(&server, 3..4).await;
    assert_eq!(column(&first.until_closed().await.0, "/0/type"), json!(["Error"]));
    let (mut third, _) = recover(&server, &url, &seen[1]).await;
    assert_eq!(column(&third.take(2).await, "/1/body"), json!([2, 3]));

    server.crash_and_restart().await;
    emit_many(&server, 4..150).await;
    let form = [("grant_type", "refresh_token"), ("refresh_token", text(&tokens["refresh_token"]))];
    let user = holder(&server, &oauth(&server, ADMIN_KEY, "token", &form).await.expect(200));
    let (mut fourth, _) = recover(&server, &ticket(&user).await, &seen[2]).await;
    let missed = fourth.take(100).await;
    assert_eq!(column(&missed, "/1/body"), (50..150).collect::<Value>());
    assert_eq!(column(&missed, "/0/wsc/sequence"), (2..102).collect::<Value>());
    assert_eq!(missed[0][1]["subscriptionId"], created["id"]);
}

#[tokio::test]
async fn what_a_recovery_leaves_out_is_lost_even_if_the_old_connection_was_sent_it() {
    let (mut server, user) = start().await;
    let url = ticket(&user).await;
    let (mut first, details) = connect(&server, &url).await;
    subscribe(&mut first).await;
    let oldest = emit(&server, MESSAGES, json!("oldest")).await;
    emit_many(&server, 0..100).await;
    first.take(101).await;

    let (mut second, _) = recover(&server, &url, &details).await;
    assert_eq!(second.next().await[1]["body"], 0);
    server.crash_and_restart().await;
    let deliveries =
        server.list(&format!("/topics/ringcentral/messages/{}/deliveries", text(&oldest["id"]))).await;
    assert_eq!(column(&deliveries, "/state"), json!(["lost"]));
}

#[tokio::test]
async fn a_failed_recovery_says_why_and_leaves_the_connection_open() {
    let server = Server::builder().set("ringcentral_recovery_timeout", 0.2).start().await;
    let user = log_in(&server, ADMIN_KEY).await;
    let url = ticket(&user).await;
    let (mut socket, details) = connect(&server, &url).await;
    let own = path(&subscribe(&mut socket).await);
    drop(socket);
    eventually("the session to end", async || user.get(&own).await.status == 404).await;
    for (url, code) in [(url, "WSG-1005"), (ticket(&log_in(&server, ADMIN_KEY).await).await, "WSG-1003")] {
        let (mut socket, first) = recover(&server, &url, &details).await;
        assert_eq!(
            json!([first[1]["recoveryState"], first[1]["recoveryErrorCode"]]),
            json!(["Failed", code])
        );
        subscribe(&mut socket).await;
    }
}

#[tokio::test]
async fn bad_tokens_revocation_and_timeouts_end_in_an_error_frame() {
    let last_code = async |server: &Server, url: &str| {
        let (frames, _) = server.visitor().socket(url).await.until_closed().await;
        frames.last().unwrap()[1]["errorCode"].clone()
    };
    for (setting, code) in
        [("ringcentral_idle_timeout", "WSG-902"), ("ringcentral_absolute_timeout", "WSG-903")]
    {
        let server = Server::builder().set(setting, 0.3).start().await;
        assert_eq!(last_code(&server, &ticket(&log_in(&server, ADMIN_KEY).await).await).await, code);
    }
    let server = Server::builder().set("ping_interval", 0.2).start().await;
    let user = log_in(&server, ADMIN_KEY).await;
    let url = ticket(&user).await;
    assert_eq!(last_code(&server, "/ws?access_token=wrong").await, "WSG-401");
    assert_eq!(last_code(&server, &format!("{url}&wsc=garbled")).await, "WSG-400");
    let (mut socket, _) = connect(&server, &url).await;
    oauth(&server, ADMIN_KEY, "revoke", &[("token", user.token().unwrap())]).await.expect(200);
    assert_eq!(column(&socket.until_closed().await.0, "/1/errorCode"), json!(["WSG-401"]));
    assert_eq!(last_code(&server, &url).await, "WSG-401");
}

#[tokio::test]
async fn a_recovery_after_a_restore_gets_what_took_the_positions_that_it_had_seen() {
    let mut server = Server::builder().sqlite().start().await;
    let url = ticket(&log_in(&server, ADMIN_KEY).await).await;
    let (mut first, _) = connect(&server, &url).await;
    subscribe(&mut first).await;
    server.back_up().await;
    emit_many(&server, 0..3).await;
    let seen = first.take(3).await;
    server.restore().await;
    emit_many(&server, 10..15).await;

    let (mut second, details) = recover(&server, &url, &seen[2]).await;
    assert_eq!(details[1]["recoveryState"], "Successful");
    assert_eq!(second.next().await[1]["body"], 10);
}

/// A subscribed socket that has just been sent a notification, on a server that does not ping.
async fn busy_socket(server: &Server, user: &Client) -> Socket {
    let (mut socket, _) = connect(server, &ticket(user).await).await;
    subscribe(&mut socket).await;
    emit(server, MESSAGES, json!("before")).await;
    assert_eq!(socket.next().await[1]["body"], "before");
    socket
}

#[tokio::test]
async fn a_revocation_closes_the_logins_sockets_and_no_others() {
    let server = Server::builder().set("ping_interval", 3600).start().await;
    let (user, other) = (log_in(&server, ADMIN_KEY).await, log_in(&server, ADMIN_KEY).await);
    let mut socket = busy_socket(&server, &user).await;
    let (mut spared, _) = connect(&server, &ticket(&other).await).await;
    subscribe(&mut spared).await;
    oauth(&server, ADMIN_KEY, "revoke", &[("token", user.token().unwrap())]).await.expect(200);
    emit(&server, MESSAGES, json!("after")).await;
    assert_eq!(column(&socket.until_closed().await.0, "/1/errorCode"), json!(["WSG-401"]));
    assert_eq!(spared.next().await[1]["body"], "after");
}

#[tokio::test]
async fn a_login_ends_with_its_clients_key_unless_another_key_of_that_client_refreshes_it() {
    let server = Server::builder().set("ping_interval", 3600).start().await;
    let app = json!({"role": "subscribe", "owner": "app"});
    let (old, new) = (server.key(app.clone()).await, server.key(app).await);
    let (old, new) = (old.token().unwrap(), new.token().unwrap());
    let grant = [("grant_type", JWT_BEARER), ("assertion", ADMIN_KEY)];
    let pair = oauth(&server, old, "token", &grant).await.expect(200);
    let mut socket = busy_socket(&server, &holder(&server, &pair)).await;

    server.delete(&format!("/keys/{}", old.split_once('.').unwrap().0)).await.expect(204);
    refused(&holder(&server, &pair).get(BASE).await, 401, "OAU-213");
    // The socket is not told, as with a revocation on another node. For that the guarantee is a time.
    crate::kit::pause(2.0).await;
    emit(&server, MESSAGES, json!("after")).await;
    assert_eq!(column(&socket.until_closed().await.0, "/1/errorCode"), json!(["WSG-401"]));

    let refresh = [("grant_type", "refresh_token"), ("refresh_token", text(&pair["refresh_token"]))];
    let pair = oauth(&server, new, "token", &refresh).await.expect(200);
    holder(&server, &pair).get(BASE).await.expect(200);
}
