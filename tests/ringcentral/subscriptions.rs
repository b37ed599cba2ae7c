use super::*;
use crate::kit::{column, eventually};

#[track_caller]
fn assert_lifetime(subscription: &Value, seconds: u64) {
    assert!(
        (seconds - 60..=seconds).contains(&subscription["expiresIn"].as_u64().unwrap()),
        "{subscription}"
    );
}

#[tokio::test]
async fn a_subscription_is_created_listed_changed_renewed_and_deleted() {
    let (server, user) = start().await;
    assert_eq!(user.get(BASE).await.expect(200)["records"], json!([]));
    let hook = Receiver::answering(echo).await;
    let mut request = by_webhook(&[OWN_MESSAGES], &hook);
    request["expiresIn"] = 1000.into();
    let created = user.post(&format!("{BASE}/"), request).await.expect(200);
    let own = path(&created);
    assert_eq!(created["uri"], format!("{}{own}", server.url()));
    assert_eq!(json!([created["status"], created["eventFilters"]]), json!(["Active", [MESSAGES]]));
    assert_eq!(
        created["deliveryMode"],
        json!({"transportType": "WebHook", "encryption": false, "address": hook.url()})
    );
    assert_lifetime(&created, 1000);
    let listed = user.get(BASE).header("content-type", "application/json").await.expect(200);
    assert_eq!(column(listed["records"].as_array().unwrap(), "/id"), json!([created["id"]]));

    let change = json!({"eventFilters": [PRESENCE], "expiresIn": 999_999_999_999_u64, "deliveryMode": {"address": "x"}});
    let changed = user.put(&own, change).await.expect(200);
    assert_lifetime(&changed, 315_360_000);
    assert_eq!(
        (&changed["eventFilters"], &changed["deliveryMode"]),
        (&json!([PRESENCE]), &created["deliveryMode"])
    );
    for (method, rest) in [("POST", "/renew"), ("PUT", "")] {
        let renewed =
            user.call(method, &format!("{own}{rest}")).header("content-type", "application/json").await;
        assert_lifetime(&renewed.expect(200), 604_800);
    }
    refused(&user.put(&own, json!({"eventFilters": [MESSAGES], "expiresIn": 0})).await, 400, "CMN-101");
    assert_eq!(user.get(&own).await.expect(200)["eventFilters"], json!([PRESENCE]));
    assert_eq!(hook.hits().all().len(), 1, "one handshake and no more");

    user.delete(&own).await.expect(204);
    for (method, rest) in [("GET", ""), ("PUT", ""), ("DELETE", ""), ("POST", "/renew"), ("GET", "x")] {
        refused(&user.call(method, &format!("{own}{rest}")).await, 404, "CMN-102");
    }
    refused(&user.get("/restapi/v1.0/subscriptions").await, 404, "CMN-120");
}

#[tokio::test]
async fn bad_requests_are_refused_and_store_nothing() {
    let server = Server::builder().set("ringcentral_max_subscriptions", 1).start().await;
    let user = log_in(&server, ADMIN_KEY).await;
    let reminder = |query: &str| format!("{BASE}/~?{query}");
    for (field, value, status, code) in [
        ("eventFilters", json!([]), 400, "CMN-101"),
        ("eventFilters", json!(MESSAGES), 400, "CMN-101"),
        ("eventFilters", json!(["presence"]), 400, "SUB-508"),
        ("eventFilters", json!(["/restapi/*"]), 400, "SUB-508"),
        ("eventFilters", json!([reminder("threshold=15&interval=5")]), 400, "SUB-515"),
        ("eventFilters", json!([MESSAGES, reminder("threshold=451&interval=5")]), 400, "SUB-516"),
        ("eventFilters", json!([MESSAGES, reminder("threshold=15&interval=8")]), 400, "SUB-516"),
        ("eventFilters", json!([MESSAGES, reminder("threshold=15")]), 400, "SUB-516"),
        ("eventFilters", json!(["/restapi/v1.0/account/2/extension"]), 403, "SUB-406"),
        ("expiresIn", json!(-5), 400, "CMN-101"),
        ("deliveryMode", json!({"transportType": "RC/APNS"}), 400, "CMN-101"),
        ("deliveryMode", json!({"transportType": "WebHook"}), 400, "CMN-101"),
        ("deliveryMode", json!({"transportType": "WebHook", "address": "nowhere"}), 400, "CMN-101"),
        ("deliveryMode", json!({"transportType": "WebSocket"}), 403, "SUB-528"),
    ] {
        let mut request = by_pubnub(&[MESSAGES]);
        request[field] = value;
        let reply = user.post(BASE, request).await;
        refused(&reply, status, code);
        if code == "CMN-101" {
            assert_eq!(reply.json()["errorCode"], "InvalidParameter");
            assert!(text(&reply.json()["parameterName"]).starts_with(field));
        }
    }
    refused(&user.call("POST", BASE).body("{").await, 400, "CMN-103");
    user.post(BASE, by_pubnub(&[MESSAGES])).await.expect(200);
    refused(&user.post(BASE, by_pubnub(&[MESSAGES])).await, 403, "SUB-505");
}

#[tokio::test]
async fn expiry_is_silent() {
    let (server, user) = start().await;
    let (brief, lasting) = (Receiver::answering(echo).await, Receiver::answering(echo).await);
    let mut request = by_webhook(&[MESSAGES], &brief);
    request["expiresIn"] = 1.into();
    let own = path(&user.post(BASE, request).await.expect(200));
    user.post(BASE, by_webhook(&[MESSAGES], &lasting)).await.expect(200);
    eventually("expiry", async || user.get(&own).await.status == 404).await;
    refused(&user.call("POST", &format!("{own}/renew")).await, 404, "CMN-102");
    assert_eq!(user.get(BASE).await.expect(200)["records"].as_array().unwrap().len(), 1);
    emit(&server, MESSAGES, json!({})).await;
    notifications(&lasting, 1).await;
    assert_eq!(brief.hits().all().len(), 1, "only the handshake");
}
