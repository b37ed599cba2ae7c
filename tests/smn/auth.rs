use std::time::SystemTime;

use aws_lc_rs::{digest, hmac};

use super::*;

fn mac(key: &[u8], text: &str) -> Vec<u8> {
    hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), text.as_bytes()).as_ref().into()
}

fn hex(bytes: impl AsRef<[u8]>) -> String {
    bytes.as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

fn sha256(text: &str) -> String {
    hex(digest::digest(&digest::SHA256, text.as_bytes()))
}

fn sdk_date(minutes_from_now: i64) -> String {
    let seconds = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64 + minutes_from_now * 60;
    belfry_broker::Timestamp::from_micros(seconds * 1_000_000)
        .to_datetime()
        .format("%Y%m%dT%H%M%SZ")
        .to_string()
}

/// A request to create a topic, signed in the scoped form over `signed_body`.
fn scoped(server: &Server, date: &str, signed_body: &str) -> Call {
    let (id, secret) = ADMIN_KEY.split_once('.').unwrap();
    let (scope, names) = (format!("{}///sdk_request", &date[..8]), "host;x-note;x-sdk-date");
    let canonical = format!(
        "POST\n/v2/default/notifications/topics/\na=1&a=2&b=x%20y\nhost:{}\nx-note:a b\nx-sdk-date:{date}\n\n{names}\n{}",
        server.address,
        sha256(signed_body)
    );
    let key = scope.split('/').fold(format!("SDK{secret}").into_bytes(), |key, part| mac(&key, part));
    let signature = hex(mac(&key, &format!("SDK-HMAC-SHA256\n{date}\n{scope}\n{}", sha256(&canonical))));
    let login =
        format!("SDK-HMAC-SHA256 Credential={id}/{scope}, SignedHeaders={names}, Signature={signature}");
    let call = server.visitor().call("POST", "/v2/default/notifications/topics?b=x+y&a=2&a=1");
    call.header("x-sdk-date", date).header("x-note", "a   b").header("authorization", &login)
}

#[tokio::test]
async fn a_scoped_signature_holds_for_its_own_body_and_time_only() {
    let server = Server::start().await;
    let (body, other) = (r#"{"name":"signed"}"#, r#"{"name":"other"}"#);
    refused(scoped(&server, &sdk_date(0), body).body(other).await, 401, "APIG.0301");
    let with_digest = scoped(&server, &sdk_date(0), body).header("x-sdk-content-sha256", &sha256(body));
    refused(with_digest.body(other).await, 401, "APIG.0301");
    for minutes in [-20, 20] {
        refused(scoped(&server, &sdk_date(minutes), body).body(body).await, 401, "APIG.0301");
    }
    assert!(server.list("/topics").await.is_empty());
    scoped(&server, &sdk_date(-10), body).body(body).await.expect(201);
}

#[tokio::test]
async fn missing_and_garbled_credentials_get_the_gateways_error() {
    let server = Server::start().await;
    let list = || server.visitor().get("/v2/default/notifications/topics");
    refused(list().await, 401, "APIG.0301");
    refused(list().header("x-auth-token", "root.wrong").await, 401, "APIG.0301");
    for (date, fields) in [
        (sdk_date(0), "Access=root"),
        (sdk_date(0), "Access=root, SignedHeaders=absent;;, Signature=00"),
        (sdk_date(0), "Access=root, SignedHeaders=host, Signature=zz"),
        (sdk_date(0), "Credential=root/, SignedHeaders=host, Signature=00"),
        ("2026".into(), "Access=root, SignedHeaders=host, Signature=00"),
    ] {
        let call =
            list().header("x-sdk-date", &date).header("authorization", &format!("SDK-HMAC-SHA256 {fields}"));
        refused(call.await, 401, "APIG.0301");
    }
}

#[tokio::test]
async fn roles_owners_and_projects_hold() {
    let (server, hook) = (Server::start().await, Receiver::start().await);
    let smn = Smn::of(&server).await;
    let urn = smn.subscribe("http", &hook.url()).await;
    let subscription = format!("/notifications/subscriptions/{urn}");
    let stated = json!({"protocol": "http", "endpoint": hook.url()});

    let publisher = Smn::with_key(&server, json!({"role": "publish"})).await;
    publisher.publish(json!({"message": "hi"})).await.expect(200);
    refused(publisher.add(stated.clone()).await, 403, "SMN.0001");
    refused(publisher.add(json!({"subscriptions": [stated]})).await, 403, "SMN.0001");
    refused(publisher.delete(TOPIC).await, 403, "SMN.0001");

    let subscriber = Smn::with_key(&server, json!({"role": "subscribe"})).await;
    refused(subscriber.publish(json!({"message": "hi"})).await, 403, "SMN.0001");
    refused(subscriber.add(stated).await, 400, "SMN.0043");
    refused(subscriber.delete(&subscription).await, 404, "SMN.0013");
    assert!(subscriber.subscriptions("").await.is_empty());

    server.put("/projects/other", json!({})).await.expect(201);
    let key = server.key(json!({"role": "admin", "project": "other"})).await;
    let other = Smn::new(&server, "other", key.token().unwrap());
    other.post("/notifications/topics", json!({"name": "orders"})).await.expect(201);
    refused(other.publish(json!({"message": "hi"})).await, 404, "SMN.0006");
    refused(other.delete(&subscription).await, 404, "SMN.0013");
    refused(Smn::new(&server, "default", key.token().unwrap()).get(TOPIC).await, 403, "SMN.0001");
    Smn::new(&server, "other", ADMIN_KEY).get(&TOPIC.replace("default", "other")).await.expect(200);
    assert_eq!(smn.subscriptions("").await.len(), 1);
}
