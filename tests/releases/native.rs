//! Continues from the state that `writer/native.py` left.

use aws_lc_rs::{aead, agreement, hmac};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};

use super::Opened;
use crate::kit::*;
use crate::storage::files;

pub async fn carry_on(old: &Opened) {
    keys_keep_their_rights(old).await;
    creates_are_still_repeats(old).await;
    every_transport_goes_on_from_its_position(old).await;
    leases_and_failures_are_settled(old).await;
    links_work_and_opt_outs_hold(old).await;
}

async fn keys_keep_their_rights(old: &Opened) {
    let publisher = old.root.with_token(old.held("publish key"));
    publisher.post("/topics/jobs/messages", json!({"data": 1})).await.problem(403);
    let own = old.root.with_token(old.held("subscribe key")).list("/subscriptions").await;
    assert_eq!(column(&own, "/name"), json!(["ada's"]));
    let console = old.visitor.get("/console/").header("cookie", old.held("console cookie")).await;
    assert_eq!(console.status, 200);
    let entry = old.visitor.get(old.held("portal link")).await;
    let cookie = entry.header("set-cookie").unwrap().split(';').next().unwrap();
    let portal = old.visitor.get("/portal/subscriptions").header("cookie", cookie).await;
    assert!(portal.text().contains(own[0]["id"].as_str().unwrap()));
}

async fn creates_are_still_repeats(old: &Opened) {
    let again = old.root.call("POST", "/topics/orders/messages").body(old.held("first message").to_owned());
    assert_eq!(again.await.expect(200)["position"], 0);
    let exact = r#""data":{"z":1.10,"a":123456789012345678901234567890}"#;
    assert!(old.root.get("/topics/orders/messages").await.text().contains(exact));
    for (name, stated) in [
        ("email", json!({"transport": "email", "endpoint": "ada@EXAMPLE.org"})),
        ("sms", json!({"transport": "sms", "endpoint": "+1 (415) 555-0100"})),
        ("websocket", json!({"transport": "websocket", "name": "websocket"})),
    ] {
        let repeat = old.root.post("/topics/orders/subscriptions", stated).await;
        assert_eq!(repeat.expect(200)["id"], old.subscription(name).id);
    }
}

async fn every_transport_goes_on_from_its_position(old: &Opened) {
    const TEXT: &str = "Order 8 is on its way.";
    let message = json!({"template": "shipped", "values": {"order": "8"}, "type": "order.sent", "attributes": {"region": "eu"}});
    let publisher = old.root.with_token(old.held("publish key"));
    assert_eq!(publisher.post("/topics/orders/messages/template", message).await.expect(201)["position"], 3);

    let hit = old.hit("webhook").await;
    assert_eq!((hit.position(), hit.header("x-shop")), (Some(3), Some("7")));
    assert!(hit.signed_by(old.held("webhook/signing_secret")) && hit.signed_by(old.held("rotated secret")));
    assert_eq!(open_push(old, &old.hit("webpush").await.body)["data"], TEXT);
    let mail = old.mail.mails.wait(1, "emails to Ada", |mail| mail.to.starts_with(['A', 'a'])).await;
    assert!(mail[0].part("text/html").unwrap().contains("<b>8</b>"));
    assert!(old.twilio.wait("+14155550100", 1).await[0].body.contains(TEXT));
    old.subscription("storage").drained().await;
    let stored = files(&old.server.data_dir().join("storage"));
    assert!(stored.len() == 1 && stored.values().all(|text| text.contains(TEXT)), "{stored:?}");
    let socket = old.subscription("websocket");
    let socket = socket.through(&old.root.with_token(socket.field("token")));
    assert_eq!(positions(&socket.socket("").await.take(2).await), [2, 3]);
}

/// Decrypts a push by RFC 8291, as the browser does.
fn open_push(old: &Opened, body: &[u8]) -> Value {
    let key = |name| URL_SAFE_NO_PAD.decode(old.held(&format!("browser/{name}"))).unwrap();
    let mac =
        |key: &[u8], text: &[u8]| hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), text).as_ref().to_vec();
    let (salt, sender, mut sealed) = (&body[..16], &body[21..86], body[86..].to_vec());
    let own = agreement::PrivateKey::from_private_key(&agreement::ECDH_P256, &key("private")).unwrap();
    let peer = agreement::UnparsedPublicKey::new(&agreement::ECDH_P256, sender);
    let shared = agreement::agree(&own, peer, (), |secret| Ok(mac(&key("auth"), secret))).unwrap();
    let secret = mac(salt, &mac(&shared, &[&b"WebPush: info\0"[..], &key("p256dh"), sender, &[1]].concat()));
    let cipher =
        aead::UnboundKey::new(&aead::AES_128_GCM, &mac(&secret, b"Content-Encoding: aes128gcm\0\x01")[..16]);
    let nonce = aead::Nonce::try_assume_unique_for_key(&mac(&secret, b"Content-Encoding: nonce\0\x01")[..12]);
    let cipher = aead::LessSafeKey::new(cipher.unwrap());
    let plain = cipher.open_in_place(nonce.unwrap(), aead::Aad::empty(), &mut sealed).unwrap();
    serde_json::from_slice(plain.strip_suffix(&[2]).unwrap()).unwrap()
}

async fn leases_and_failures_are_settled(old: &Opened) {
    let puller = old.subscription("pull");
    assert_eq!(positions(&puller.pull(10).await), [6], "the rest is settled, leased or waiting");
    let acked =
        puller.post("/ack", json!({"receipts": [old.held("receipts/0"), old.held("receipts/1")]})).await;
    assert_eq!(acked.expect(200), json!({"count": 2, "stale": []}));
    assert_eq!(puller.act("/dead-letters/replay").await["count"], 1);
    assert_eq!(column(&puller.pull_exactly(1).await, "/message/data"), json!([2]));

    for name in ["gone-410", "dead-500"] {
        old.subscription(name).act("/resume").await;
        assert_eq!(old.hit(name).await.json()["data"], "unwelcome");
    }
    let sealed = old.subscription("sealed pull");
    let jwe = sealed.pull(1).await[0]["message"]["jwe"].take();
    let opened = open_jwe(jwe.as_str().unwrap(), sealed.field("encryption_key")).unwrap();
    assert_eq!(opened["data"], "The bell rings at dawn");
}

async fn links_work_and_opt_outs_hold(old: &Opened) {
    for (link, name, state) in [
        ("confirm link", "pending", "active"),
        ("renew link", "reminded", "active"),
        ("unsubscribe link", "email", "cancelled"),
    ] {
        let reply = old.visitor.call("POST", old.held(link)).await.expect(200);
        assert_eq!(json!([reply["subscription"], reply["state"]]), json!([old.subscription(name).id, state]));
    }
    let jwe = old.visitor.get(old.held("read link")).header("accept", "application/jose").await.text();
    let opened = open_jwe(&jwe, old.held("sealed email/encryption_key")).unwrap();
    assert_eq!(opened["data"], "The bell rings at dawn");

    for (transport, endpoint, state) in [
        ("email", "Forgotten@example.org", "cancelled"),
        ("sms", "+14155550101", "cancelled"),
        ("email", "stranger@example.org", "active"),
    ] {
        let preconfirmed = json!({"transport": transport, "endpoint": endpoint, "skip_confirmation": true});
        assert_eq!(old.root.subscribe("news", preconfirmed).await.field("state"), state, "{endpoint}");
    }
}
