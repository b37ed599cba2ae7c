use super::*;

#[tokio::test]
async fn every_grant_gives_tokens_with_clamped_lifetimes() {
    let server = Server::start().await;
    let first = tokens(&server, ADMIN_KEY).await;
    assert_eq!(
        json!([
            first["token_type"],
            first["expires_in"],
            first["refresh_token_expires_in"],
            first["owner_id"]
        ]),
        json!(["bearer", 3600, 604_800, "1"])
    );
    let secret = ADMIN_KEY.split_once('.').unwrap().1;
    let form = [
        ("grant_type", "password"),
        ("username", "root*101"),
        ("password", secret),
        ("access_token_ttl", "-1"),
        ("refresh_token_ttl", "9999999"),
        ("endpoint_id", "desk"),
        ("client_id", "root"),
        ("unknown", "ignored"),
    ];
    let second = server.visitor().call("POST", "/restapi/oauth/token").form(&form).await.expect(200);
    assert_eq!(
        json!([second["expires_in"], second["refresh_token_expires_in"], second["endpoint_id"]]),
        json!([600, 604_800, "desk"])
    );
    let as_given = format!("bearer {}", text(&second["access_token"]));
    server.visitor().get(BASE).header("authorization", &as_given).await.expect(200);
}

#[tokio::test]
async fn bad_credentials_get_their_own_errors() {
    let server = Server::start().await;
    for (client, grant, assertion, status, error, code) in [
        (ADMIN_KEY, JWT_BEARER, "root.wrong", 400, "invalid_grant", "OAU-140"),
        (ADMIN_KEY, "password", "", 400, "invalid_grant", "OAU-140"),
        (ADMIN_KEY, "refresh_token", "", 400, "invalid_grant", "OAU-140"),
        (ADMIN_KEY, "client_credentials", "", 400, "unauthorized_client", "OAU-251"),
        ("root.wrong", JWT_BEARER, ADMIN_KEY, 401, "invalid_client", "OAU-146"),
        (".", JWT_BEARER, ADMIN_KEY, 401, "invalid_client", "OAU-123"),
    ] {
        let reply = oauth(&server, client, "token", &[("grant_type", grant), ("assertion", assertion)]).await;
        refused(&reply, status, code);
        assert_eq!(reply.json()["error"], error);
    }
    let visitor = server.visitor();
    refused(&visitor.get(BASE).await, 401, "AGW-401");
    refused(&visitor.get(BASE).header("authorization", "nonsense").await, 401, "AGW-402");
    refused(&visitor.with_token(ADMIN_KEY).get(BASE).await, 401, "OAU-213");
    refused(&visitor.call("POST", "/restapi/oauth/wstoken").await, 401, "AGW-401");
}

#[tokio::test]
async fn a_refresh_ends_the_old_token_and_can_be_repeated_and_a_revocation_ends_both() {
    let mut server = Server::start().await;
    let first = tokens(&server, ADMIN_KEY).await;
    server.crash_and_restart().await;
    let refresh = |tokens: &Value| {
        let form = [("grant_type", "refresh_token"), ("refresh_token", text(&tokens["refresh_token"]))];
        oauth(&server, ADMIN_KEY, "token", &form)
    };
    let (second, repeat) = tokio::join!(refresh(&first), refresh(&first));
    let (second, repeat) = (second.expect(200), repeat.expect(200));
    assert_ne!(second["refresh_token"], first["refresh_token"]);
    assert_eq!(second["access_token"], repeat["access_token"]);
    refused(&holder(&server, &first).get(BASE).await, 401, "OAU-213");
    holder(&server, &second).get(BASE).await.expect(200);

    for (pair, kind) in [(second, "access_token"), (tokens(&server, ADMIN_KEY).await, "refresh_token")] {
        for _ in 0..2 {
            oauth(&server, ADMIN_KEY, "revoke", &[("token", text(&pair[kind]))]).await.expect(200);
        }
        refused(&holder(&server, &pair).get(BASE).await, 401, "OAU-213");
        refused(&refresh(&pair).await, 400, "OAU-140");
    }
}

#[tokio::test]
async fn replies_report_the_keys_own_rate_limit() {
    let (server, root) = start().await;
    let reply = root.post(BASE, by_pubnub(&[MESSAGES])).await;
    assert_eq!(reply.header("x-rate-limit-group"), Some("medium"));
    assert_eq!(reply.header("x-rate-limit-window"), Some("60"));
    assert!(reply.header("rcrequestid").is_some());

    // The login uses up the one request that is allowed per minute.
    let slow = server.key(json!({"role": "subscribe", "rate_limit": 1.0 / 60.0})).await;
    let reply = log_in(&server, slow.token().unwrap()).await.get(BASE).await;
    refused(&reply, 429, "CMN-301");
    let header = |name| reply.header(&format!("x-rate-limit-{name}")).unwrap().to_owned();
    assert_eq!(["group", "limit", "remaining"].map(header), ["light", "1", "0"]);
    assert!((1..=60).contains(&reply.header("retry-after").unwrap().parse::<u32>().unwrap()));
}
