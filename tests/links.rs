//! The pages behind links, over HTTP. `clients/links.test.mjs` has them in a browser.

use crate::kit::*;

const ADA: &str = "ada@example.org";

struct Fixture {
    server: Server,
    sink: SmtpSink,
    sub: Sub,
    /// The confirmation link.
    link: String,
}

impl Fixture {
    async fn start(mut settings: Value) -> Self {
        let sink = SmtpSink::start().await;
        let server = Server::builder().smtp(&sink).start().await;
        (settings["transport"], settings["endpoint"]) = ("email".into(), ADA.into());
        let sub = server.subscribe("news", settings).await;
        let link = sink.wait(ADA, 1).await[0].link();
        Self { server, sink, sub, link }
    }

    fn get(&self, link: &str) -> Call {
        self.server.visitor().get(link)
    }

    fn post(&self, link: &str) -> Call {
        self.server.visitor().call("POST", link)
    }

    async fn press(&self, link: &str) -> Reply {
        self.post(link).header("accept", "text/html,*/*;q=0.8").form(&[]).await
    }

    /// Fetches the link as a mail scanner does.
    async fn scan(&self, link: &str) {
        let before = self.sub.show().await;
        for method in ["HEAD", "GET", "GET"] {
            let reply = self.server.visitor().call(method, link).await;
            reply.expect(200);
            assert_eq!(reply.header("cache-control"), Some("no-store"));
            assert_eq!(reply.header("referrer-policy"), Some("no-referrer"));
            assert!(reply.header("content-security-policy").unwrap().starts_with("default-src 'none';"));
        }
        for field in ["state", "expires_at"] {
            assert_eq!(self.sub.show().await[field], before[field]);
        }
    }

    /// Confirms, publishes, and returns the email.
    async fn notify(&self) -> Mail {
        self.press(&self.link).await.expect(200);
        self.server.publish("news", json!({"subject": "Secret subject", "data": "secret text"})).await;
        self.sink.wait(ADA, 2).await.remove(1)
    }
}

#[tokio::test]
async fn only_the_first_confirming_post_holds_the_key() {
    let it = Fixture::start(json!({"encrypted": true})).await;
    let key = it.sub.field("encryption_key");
    it.scan(&it.link).await;
    assert!(!it.get(&it.link).await.text().contains(key));
    assert!(it.press(&it.link).await.text().contains(key));
    assert_eq!(it.sub.state().await, "active");
    for again in [it.press(&it.link).await, it.post(&it.link).await, it.get(&it.link).await] {
        again.expect(200);
        assert!(!again.text().contains(key));
    }
}

#[tokio::test]
async fn a_webhook_confirms_by_post_and_is_given_no_key() {
    let (server, hook) = (Server::start().await, Receiver::start().await);
    for (accept, path) in [("*/*", "/a"), ("text/html", "/b")] {
        let settings = json!({"transport": "webhook", "endpoint": hook.url_at(path), "encrypted": true});
        let sub = server.subscribe("news", settings).await;
        let request =
            hook.hits().wait(1, "confirmation request", |hit| hit.path == path).await.remove(0).json();
        let url = request["data"]["confirm_url"].as_str().unwrap();
        let reply = server.visitor().call("POST", url).header("accept", accept).await;
        if accept == "*/*" {
            assert_eq!(
                reply.expect(200),
                json!({"subscription": sub.id, "topic": "news", "state": "active", "expires_at": null})
            );
        }
        assert!(!reply.text().contains(sub.field("encryption_key")));
        assert_eq!(sub.state().await, "active");
    }
}

#[tokio::test]
async fn one_click_unsubscribes_in_either_encoding_without_a_redirect() {
    let multipart =
        "--b\r\nContent-Disposition: form-data; name=\"List-Unsubscribe\"\r\n\r\nOne-Click\r\n--b--\r\n";
    for (kind, body) in [
        ("application/x-www-form-urlencoded", "List-Unsubscribe=One-Click"),
        ("multipart/form-data; boundary=b", multipart),
    ] {
        let it = Fixture::start(json!({})).await;
        let link = it.notify().await.unsubscribe_link();
        it.scan(&link).await;
        for _ in 0..2 {
            assert_eq!(
                it.post(&link).header("content-type", kind).body(body).await.expect(200)["state"],
                "cancelled"
            );
        }
        assert!(it.get(&link).await.text().contains("You are unsubscribed"));
        // The old confirmation link cannot undo it.
        assert_eq!(it.press(&it.link).await.status, 410);
        assert_eq!(it.sub.state().await, "cancelled");
    }
}

#[tokio::test]
async fn a_reading_link_gives_only_the_jwe() {
    let it = Fixture::start(json!({"encrypted": true})).await;
    let link = links(&it.notify().await.text()).remove(0);
    it.scan(&link).await;
    let page = it.get(&link).await.text();
    for private in ["Secret subject", "secret text", ADA, it.sub.field("encryption_key")] {
        assert!(!page.contains(private), "{private}");
    }
    let bare = it.get(&link).header("accept", "application/jose").await;
    assert_eq!(bare.header("content-type"), Some("application/jose"));
    assert_eq!(open_jwe(&bare.text(), it.sub.field("encryption_key")).unwrap()["data"], "secret text");
    it.post(&link).await.problem(405);

    it.sub.patch(json!({"encrypted": false})).await.expect(200);
    let refused = it.get(&link).await;
    assert!(refused.status == 410 && !refused.text().contains("secret text"));
}

#[tokio::test]
async fn a_link_that_cannot_be_used_gets_a_page_that_says_why() {
    let it = Fixture::start(json!({})).await;
    let says = async |link: &str, status: u16, words: &str| {
        for reply in [it.get(link).await, it.press(link).await] {
            reply.expect(status);
            assert!(reply.text().contains(words), "{}", reply.text());
        }
        it.post(link).await.problem(status);
    };
    for broken in ["/l/", "/l/nonsense", "/l/%ff", "/l/a/b", &it.link[..it.link.len() - 4]] {
        says(broken, 404, "This link does not work").await;
    }
    it.scan(&format!("{}).", it.link)).await;

    it.sub.patch(json!({"endpoint": "grace@example.org"})).await.expect(200);
    says(&it.link, 410, "This link has expired").await;
    let link = it.sink.wait("grace@example.org", 1).await[0].link();
    it.sub.post("/renew", json!({"expires_in": 0.2})).await.expect(200);
    it.sub.becomes("expired").await;
    says(&link, 410, "This link has expired").await;
    it.sub.delete("").await.expect(204);
    says(&link, 404, "no longer exists").await;
}

#[tokio::test]
async fn a_reminder_leads_to_a_button_that_renews() {
    let it = Fixture::start(json!({})).await;
    it.press(&it.link).await.expect(200);
    it.sub.post("/renew", json!({"expires_in": 20})).await.expect(200);
    let link = it.sink.wait(ADA, 2).await[1].link();
    // The link stays valid after the short expiry is replaced, so the rest of the test does not race
    // against it.
    let renewed = it.sub.post("/renew", json!({"expires_in": 3600})).await.expect(200);
    it.scan(&link).await;
    assert!(it.press(&link).await.text().contains("is renewed"));
    assert!(it.sub.show().await["expires_at"].as_str() > renewed["expires_at"].as_str());
}
