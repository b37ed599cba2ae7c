//! A restore takes back neither an opt-out nor the meaning of a link.

use std::process::Output;

use super::*;

fn belfry(server: &Server, arguments: &[&str]) -> Output {
    let output = server.command().args(arguments).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    output
}

/// Restores `b.db` over the stopped server's database, and starts it.
async fn restore(server: &mut Server) -> Output {
    let output = belfry(server, &["restore", "b.db", "--replace", "--json"]);
    server.start_again().await;
    output
}

fn opt_outs_kept(output: &Output) -> Value {
    serde_json::from_slice::<Value>(&output.stdout).unwrap()["opt_outs_kept"].take()
}

#[tokio::test]
async fn whoever_left_after_the_backup_stays_away() {
    const GRACE: &str = "grace@example.org";
    const LATE: &str = "late@example.org";
    let (mut server, sink) = with_mail(Server::builder().sqlite()).await;
    server.topic("belfry.events", json!({})).await;
    let ada = server.subscribe("news", vouched(ADA)).await;
    server.subscribe("news", vouched(GRACE)).await;
    // The backup has a message that is still to be sent to her.
    let link = mail_to(&server, &sink, "news", ADA, "first").await.unsubscribe_link();
    ada.drained().await;
    sink.answer(|to| if to == ADA { "451 4.7.1 Later" } else { "250 OK" });
    mail_to(&server, &sink, "news", GRACE, "second").await;
    belfry(&server, &["backup", "b.db"]);

    press(&server, &link).await.expect(200);
    let late = server.subscribe("news", vouched(LATE)).await;
    let late_link = mail_to(&server, &sink, "news", LATE, "third").await.unsubscribe_link();
    late.delete("").await.expect(204);
    // The opt-out is then only in the write-ahead log.
    server.kill().await;
    sink.answer(|_| "250 OK");
    assert_eq!(opt_outs_kept(&restore(&mut server).await), 1);

    assert_eq!(ada.state().await, "cancelled");
    mail_to(&server, &sink, "news", GRACE, "fourth").await;
    assert_eq!(sink.to(ADA).len(), 1);
    eventually("an event about it", async || {
        let events = server.list("/topics/belfry.events/messages").await;
        events.iter().any(|it| it["type"] == "subscription.cancelled" && it["data"]["subscription"] == ada.id)
    })
    .await;
    let late = server.subscribe("news", vouched(LATE)).await;
    press(&server, &late_link).await.expect(200);
    assert_eq!(late.state().await, "cancelled");
}

#[tokio::test]
async fn a_damaged_database_is_replaced_with_a_warning_about_its_opt_outs() {
    let mut server = Server::builder().sqlite().start().await;
    server.topic("news", json!({})).await;
    belfry(&server, &["backup", "b.db"]);
    server.stop().await;
    std::fs::write(server.data_dir().join("belfry.db"), [7; 8192]).unwrap();
    let output = restore(&mut server).await;
    assert!(String::from_utf8_lossy(&output.stderr).contains("not all opt-outs"), "{output:?}");
    assert_eq!(opt_outs_kept(&output), Value::Null);
    server.get("/topics/news").await.expect(200);
}

#[tokio::test]
async fn a_reading_link_opens_no_other_message_at_its_position() {
    let (mut server, sink) = with_mail(Server::builder().sqlite()).await;
    server.topic("results", json!({"sensitive": true})).await;
    server.subscribe("results", vouched(ADA)).await;
    belfry(&server, &["backup", "b.db"]);
    server.publish("results", json!({"data": "before"})).await;
    let link = sink.wait(ADA, 1).await[0].link();
    server.visitor().get(&link).await.expect(200);

    server.stop().await;
    restore(&mut server).await;
    assert_eq!(server.publish("results", json!({"data": "after"})).await["position"], 0);
    server.visitor().get(&link).header("accept", "application/jose").await.problem(410);
    server.visitor().get(&sink.wait(ADA, 2).await[1].link()).await.expect(200);
}

#[tokio::test]
async fn a_key_that_was_deleted_or_replaced_after_the_backup_stays_so() {
    let mut server = Server::builder().sqlite().start().await;
    server.topic("news", json!({})).await;
    let of = |owner: &str| json!({"role": "subscribe", "owner": owner});
    let (gone, old) = (server.key(of("gone")).await, server.key(of("acme")).await);
    let (ended, kept) =
        (gone.puller("news", json!({"name": "a"})).await, old.puller("news", json!({})).await);
    belfry(&server, &["backup", "b.db"]);
    let (new, late) = (server.key(of("acme")).await, server.key(of("late")).await);
    delete_key(&server, &gone).await;
    delete_key(&server, &old).await;
    server.stop().await;
    server.unset("admin_key");
    let root = String::from_utf8(belfry(&server, &["root-key", "replace"]).stdout).unwrap();

    // The second restore knows only what the first has carried over.
    for _ in 0..2 {
        let output = restore(&mut server).await;
        assert_eq!(serde_json::from_slice::<Value>(&output.stdout).unwrap()["keys_kept_deleted"], 3);
        for key in [&gone, &old, &late, &server.with_token(ADMIN_KEY)] {
            key.get("/subscriptions").await.problem(401);
        }
        assert_eq!(ended.through(&server.with_token(root.trim())).state().await, "suspended");
        assert_eq!(kept.through(&new).state().await, "active");
        server.stop().await;
    }
}

#[tokio::test]
async fn a_key_that_the_replaced_database_never_had_is_restored() {
    let mut server = Server::builder().sqlite().start().await;
    belfry(&server, &["backup", "older.db"]);
    let key = server.key(json!({"role": "subscribe"})).await;
    belfry(&server, &["backup", "b.db"]);
    server.stop().await;
    belfry(&server, &["restore", "older.db", "--replace"]);
    restore(&mut server).await;
    key.get("/subscriptions").await.expect(200);
}
