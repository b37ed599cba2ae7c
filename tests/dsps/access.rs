use std::time::{SystemTime, UNIX_EPOCH};

use aws_lc_rs::hmac;
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};

use super::*;

const SECRET: &str = "a secret that the issuer shares";

fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs()
}

/// A token for `room-1`, with some claims replaced, or removed by null.
fn token(algorithm: &str, secret: &str, changes: Value) -> String {
    let mut claims = json!({"iss": "login", "aud": ["other", "chat"], "room": 1, "exp": now() + 600});
    let members = claims.as_object_mut().unwrap();
    members.extend(changes.as_object().unwrap().clone());
    members.retain(|_, value| !value.is_null());
    let signed =
        [json!({"alg": algorithm}), claims].map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()), signed.as_bytes());
    format!("{signed}.{}", if algorithm == "none" { String::new() } else { URL_SAFE_NO_PAD.encode(tag) })
}

async fn with_tokens() -> Server {
    let mut server = Server::builder().build().await;
    let file = format!(
        r#"
        [[dsps_channels]]
        pattern = 'lobby|room-.*'
        open = true

        [[dsps_channels]]
        pattern = 'room-(?P<id>\d+)'
        [dsps_channels.jwt]
        issuers = ["login"]
        audiences = ["chat"]
        leeway = 100
        keys = [{{ algorithm = "HS256", secret = "retired" }}, {{ algorithm = "HS256", secret = "{SECRET}" }}]
        claims = {{ room = ["{{{{.channel.id}}}}", "all"] }}
        "#
    );
    std::fs::write(server.folder().join("belfry.toml"), file).unwrap();
    server.start_again().await;
    server
}

async fn assert_rejected(call: Call) {
    assert_eq!(call.await.expect(403), json!({"error": "Unauthorized", "code": "dsps.auth.rejected"}));
}

#[tokio::test]
async fn without_rules_a_channel_requires_a_key_with_the_right() {
    let server = Server::start().await;
    let with = async |rights| server.visitor().with_token(server.key(rights).await.token().unwrap());
    let publisher = with(json!({"role": "publish", "topics": ["room-1"]})).await;
    let (reader, other) =
        (with(json!({"role": "subscribe"})).await, with(json!({"role": "subscribe"})).await);
    reader.call("PUT", SUBSCRIBER).await.expect(200);
    publish(&publisher, "a").await;
    for call in [
        server.visitor().get(SUBSCRIBER),
        server.visitor().put("/channel/room-1/message/BAD", json!(1)),
        server.visitor().with_token("root.wrong").get(SUBSCRIBER),
        server.visitor().with_token(&token("HS256", SECRET, json!({}))).get(SUBSCRIBER),
        publisher.get(SUBSCRIBER),
        publisher.put("/channel/room-2/message/a", json!(1)),
        reader.put("/channel/room-1/message/b", json!(1)),
    ] {
        assert_rejected(call).await;
    }
    other.call("PUT", SUBSCRIBER).await.expect(403);
    other.get(SUBSCRIBER).await.expect(404);
    assert_eq!(ids(&reader.get(SUBSCRIBER).await.expect(200)), json!(["a"]));

    server.topic("secrets", json!({"sensitive": true})).await;
    let refused = reader.call("PUT", "/channel/secrets/subscription/polling/reader").await;
    assert_eq!(refused.expect(403)["code"], "dsps.storage.invalid-channel");
}

#[tokio::test]
async fn rules_open_channels_or_demand_tokens() {
    let server = with_tokens().await;
    let guest = server.visitor();
    guest.put("/channel/lobby/message/a", json!(1)).await.expect(200);
    for client in [&guest, &root(&server)] {
        let unlisted = client.put("/channel/lobby-2/message/a", json!(1)).await;
        assert_eq!(unlisted.expect(400)["code"], "dsps.storage.invalid-channel");
    }
    assert_rejected(guest.call("PUT", SUBSCRIBER)).await;

    for changes in [json!({}), json!({"room": "all", "aud": "chat", "exp": null}), json!({"exp": now() - 1})]
    {
        guest.with_token(&token("HS256", SECRET, changes)).call("PUT", SUBSCRIBER).await.expect(200);
    }
    let bad_claims = [
        json!({"iss": "other"}),
        json!({"aud": null}),
        json!({"room": 2}),
        json!({"room": null}),
        json!({"exp": now() - 101}),
        json!({"exp": "soon"}),
        json!({"nbf": now() + 1000}),
        json!({"iat": now() + 1000}),
    ];
    let bad_signatures = [("HS256", "wrong"), ("HS384", SECRET), ("none", "")];
    let tokens = bad_claims.map(|changes| token("HS256", SECRET, changes)).into_iter();
    for token in tokens.chain(bad_signatures.map(|(algorithm, secret)| token(algorithm, secret, json!({})))) {
        assert_rejected(guest.with_token(&token).get(SUBSCRIBER)).await;
    }
    let member = guest.with_token(&token("HS256", SECRET, json!({})));
    publish(&member, "a").await;
    publish(&root(&server), "b").await;
    assert_eq!(ids(&member.get(SUBSCRIBER).await.expect(200)), json!(["a", "b"]));
    assert_rejected(member.put("/channel/room-2/message/a", json!(1))).await;
}

#[tokio::test]
async fn a_revoked_token_stays_revoked() {
    let mut server = with_tokens().await;
    let admin = root(&server);
    let [revoked, kept] =
        ["one", "two"].map(|id| admin.with_token(&token("HS256", SECRET, json!({"jti": id}))));
    revoked.call("PUT", SUBSCRIBER).await.expect(200);

    let expiry = now() + 600;
    let revoke = format!("/admin/jwt/revoke?jti=one&exp={expiry}");
    let narrow = server.key(json!({"role": "admin", "topics": ["room-1"]})).await;
    for client in [&server.visitor(), &kept, &admin.with_token(narrow.token().unwrap())] {
        assert_eq!(client.call("PUT", &revoke).await.expect(403), json!({"error": ""}));
    }
    for (query, error) in
        [("exp=1", r#"Missing "jti" parameter"#), ("jti=one&exp=x", r#"Invalid "exp" parameter"#)]
    {
        assert_eq!(
            admin.call("PUT", &format!("/admin/jwt/revoke?{query}")).await.expect(400)["error"],
            error
        );
    }
    revoked.get(SUBSCRIBER).await.expect(200);
    assert_eq!(admin.call("PUT", &revoke).await.expect(200), json!({"jti": "one", "exp": expiry + 100}));
    admin.call("PUT", "/admin/jwt/revoke?jti=one&exp=1").await.expect(200);
    server.crash_and_restart().await;
    assert_rejected(revoked.get(SUBSCRIBER)).await;
    kept.get(SUBSCRIBER).await.expect(200);
}

#[tokio::test]
async fn probes_are_open_and_the_root_key_sets_log_levels() {
    let server = Server::start().await;
    let set = |query: &str| root(&server).call("PUT", &format!("/admin/log/level?{query}"));
    server.visitor().call("PUT", "/admin/log/level?category=*&level=DEBUG").await.expect(403);
    for query in ["level=DEBUG", "category=*&level=LOUD", "category=nothing&level=INFO"] {
        set(query).await.expect(400);
    }
    for (query, probe, logged) in
        [("*&level=DEBUG", "liveness", true), ("http&level=INFO", "readiness", false)]
    {
        set(&format!("category={query}")).await.expect(204);
        assert!(server.visitor().get(&format!("/probe/{probe}")).await.expect(200)["storage"].is_object());
        assert_eq!(server.logs().contains(probe), logged, "{query}");
    }
}

#[tokio::test]
async fn a_rule_that_cannot_work_stops_the_start_and_shows_no_secret() {
    let jwt = |key| json!({"pattern": "a", "jwt": {"issuers": ["login"], "keys": [key]}});
    let hook = |hook| json!({"pattern": "a", "webhooks": [hook]});
    for (rule, named) in [
        (json!({"pattern": "a)|(.*"}), "no regular expression"),
        (json!({"pattern": "a", "opne": true}), "opne"),
        (json!({"pattern": "a", "jwt": {"issuers": ["login"], "keys": ["hidden"]}}), "jwt.keys[0]"),
        (jwt(json!({"algorithm": "RS256", "secret": "hidden"})), "public key"),
        (hook(json!({"url": "http://127.0.0.1/hidden/{{.channel.id}}"})), "no group named `id`"),
        (hook(json!({"url": "http://127.0.0.1/hidden", "headers": {"Host": "a"}})), "`Host`"),
        (hook(json!({"url": "http://127.0.0.1/hidden"})), "a webhook is refused"),
    ] {
        let builder = Server::builder().sqlite().unset("allow_networks");
        let mut server = builder.set("dsps_channels", json!([rule])).build().await;
        assert!(server.try_start().await.is_err(), "{named}");
        assert!(server.logs().contains(named) && !server.logs().contains("hidden"), "{}", server.logs());
    }
}
