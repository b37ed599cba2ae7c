//! An opt-out belongs to the address and the topic, and a link that was sent goes on working.

use super::*;
use crate::smn::Smn;

#[tokio::test]
async fn an_old_link_stops_a_new_subscription_whatever_became_of_its_own() {
    let (server, sink) = with_mail(Server::builder()).await;
    for topic in ["expired", "deleted", "moved", "dropped", "rejoined"] {
        let first = server.subscribe(topic, vouched(ADA)).await;
        let link = mail_to(&server, &sink, topic, ADA, topic).await.unsubscribe_link();
        match topic {
            "expired" => expire(&first).await,
            "deleted" => drop(first.delete("").await.expect(204)),
            "moved" => {
                first
                    .patch(json!({"endpoint": "grace@example.org", "skip_confirmation": true}))
                    .await
                    .expect(200);
            }
            "dropped" => drop(server.delete("/topics/dropped").await.expect(204)),
            _ => {
                press(&server, &link).await.expect(200);
                first.act("/request-confirmation").await;
                let request = sink.mails.wait(1, "a request", |mail| mail.text().contains("To agree")).await;
                assert_eq!(press(&server, &request[0].link()).await.expect(200)["state"], "active");
                first.delete("").await.expect(204);
            }
        }
        let second = server.subscribe(topic, vouched("Ada@Example.org")).await;
        let page = server.visitor().get(&link).await.text();
        assert!(page.contains("<button>Unsubscribe") && page.contains(ADA) && page.contains(topic), "{page}");
        assert_eq!(second.state().await, "active", "{topic}");

        for _ in 0..2 {
            let reply = press(&server, &link).await.expect(200);
            assert_eq!(json!([reply["topic"], reply["state"]]), json!([topic, "cancelled"]));
        }
        assert_eq!(second.state().await, "cancelled", "{topic}");
        assert!(server.visitor().get(&link).await.text().contains("You are unsubscribed"));
        if topic == "moved" {
            mail_to(&server, &sink, topic, "grace@example.org", "still for Grace").await;
        }
    }
    assert!(sink.to("Ada@Example.org").is_empty());
}

#[tokio::test]
async fn a_link_whose_subscription_is_gone_opts_out_ahead_of_the_next() {
    let (server, sink) = with_mail(Server::builder()).await;
    let first = server.subscribe("news", vouched(ADA)).await;
    let link = mail_to(&server, &sink, "news", ADA, "hello").await.unsubscribe_link();
    server.delete("/topics/news").await.expect(204);
    let flipped = if link.ends_with('A') { 'Q' } else { 'A' };
    press(&server, &format!("{}{flipped}", &link[..link.len() - 1])).await.problem(404);
    assert_eq!(press(&server, &link).await.expect(200)["subscription"], first.id);
    assert_eq!(server.subscribe("news", vouched(ADA)).await.field("state"), "cancelled");
    assert_eq!(server.subscribe("other", vouched(ADA)).await.field("state"), "active");
}

#[tokio::test]
async fn one_link_stops_every_subscription_of_the_address_to_that_topic_and_no_other() {
    let (server, sink) = with_mail(Server::builder()).await;
    let (usual, encoded) = ("ada@bücher.example", "ADA@xn--bcher-kva.example");
    let mut subs = Vec::new();
    for (topic, name, address) in
        [("news", "a", usual), ("news", "b", encoded), ("news", "c", ADA), ("other", "d", usual)]
    {
        let mut settings = vouched(address);
        settings["name"] = name.into();
        subs.push(server.subscribe(topic, settings).await);
    }
    let link = mail_to(&server, &sink, "news", encoded, "hello").await.unsubscribe_link();
    press(&server, &link).await.expect(200);
    let states = async || column(&server.list("/subscriptions").await, "/state");
    assert_eq!(states().await, json!(["cancelled", "cancelled", "active", "active"]));

    // Agreeing to one brings back that one, and the old link of the other stops it again.
    subs[0].act("/request-confirmation").await;
    let request = sink.mails.wait(1, "a request", |mail| mail.text().contains("To agree")).await;
    press(&server, &request[0].link()).await.expect(200);
    assert_eq!(states().await, json!(["active", "cancelled", "active", "active"]));
    assert!(server.visitor().get(&link).await.text().contains("<button>Unsubscribe"));
    press(&server, &link).await.expect(200);
    assert_eq!(subs[0].state().await, "cancelled");
}

#[tokio::test]
async fn naming_an_address_gives_no_right_to_unsubscribe_it() {
    let (mut server, sink) = with_mail(Server::builder()).await;
    let theirs = server.subscribe("orders", vouched(ADA)).await;
    let stranger = server.key(json!({"role": "subscribe"})).await;
    let urn = Smn::new(&server, "default", stranger.token().unwrap()).subscribe("email", ADA).await;
    let leave = format!("/v2/notifications/subscriptions/unsubscribe?subscription_urn={urn}");
    server.visitor().get(&leave).await.expect(200);
    assert_eq!(column(&stranger.list("/subscriptions").await, "/state"), json!(["cancelled"]));
    server.restart().await;
    assert_eq!(theirs.state().await, "active");
    mail_to(&server, &sink, "orders", ADA, "still wanted").await;
}
