//! Changes to more subscriptions than one transaction holds, cut short in the middle.

use super::*;
use crate::kakao::Kakao;
use crate::operator::{execute, rows};
use crate::smn::people::text_from_number;

/// Three batches, of which the second has the one named `150`.
const LIST: usize = 250;

/// Makes the database refuse to `UPDATE` or to `DELETE` the subscription named `150`.
async fn obstruct(server: &Server, change: &str) {
    let trigger = format!("CREATE TRIGGER stuck BEFORE {change} ON subscriptions FOR EACH ROW");
    let sql = match on_postgres() {
        true => format!(
            "CREATE FUNCTION stuck() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE ''stuck''; END';
             {trigger} WHEN (OLD.name = '150') EXECUTE FUNCTION stuck()"
        ),
        false => format!("{trigger} WHEN OLD.name = '150' BEGIN SELECT RAISE(ABORT, 'stuck'); END"),
    };
    execute(server, &sql).await;
}

async fn clear(server: &Server) {
    execute(server, if on_postgres() { "DROP FUNCTION stuck CASCADE" } else { "DROP TRIGGER stuck" }).await;
}

fn person(transport: &str, endpoint: &str, name: impl ToString) -> Value {
    json!({"transport": transport, "endpoint": endpoint, "name": name.to_string(), "skip_confirmation": true})
}

async fn stored_as(server: &Server, state: &str) -> usize {
    rows(server, &format!(r#"subscriptions WHERE life LIKE '%"state":"{state}"%'"#)).await as usize
}

fn delete_key(server: &Server, key: &Client) -> Call {
    server.delete(&format!("/keys/{}", key.token().unwrap().split_once('.').unwrap().0))
}

#[tokio::test]
async fn a_deleted_topic_is_gone_at_once_and_its_rows_follow_after_a_crash() {
    let sink = SmtpSink::start().await;
    let mut server = Server::builder().smtp(&sink).start().await;
    let kakao = Kakao::of(&server);
    kakao.topic("news").await;
    let first = server.subscribe("news", person("email", "ada@example.org", "ada")).await;
    batch(&server, "news", (0..LIST).map(puller)).await;
    let last = server.subscribe("news", person("email", "grace@example.org", "grace")).await;
    kakao.subscribe("shared-name", "news", json!({})).await;
    server.publish("news", json!({"data": "Hello"})).await;
    let mut links = Vec::new();
    for address in ["ada@example.org", "grace@example.org"] {
        links.push((address, sink.wait(address, 1).await[0].unsubscribe_link()));
    }
    server.subscribe("news", person("email", "Émile@example.org", "emile")).await;
    let kept = server.puller("other", json!({})).await;
    let links_work = async |server: &Server| {
        for (address, link) in &links {
            let page = server.visitor().get(link).await.text();
            assert!(page.contains(address) && page.contains("news"), "{page}");
        }
    };

    obstruct(&server, "DELETE").await;
    server.delete("/topics/news").await.expect(204);
    links_work(&server).await;
    eventually("the first batch", async || rows(&server, "subscriptions WHERE name = 'ada'").await == 0)
        .await;
    for _ in 0..2 {
        assert_eq!(rows(&server, "subscriptions WHERE name = 'grace'").await, 1);
        assert_eq!(column(&server.list("/subscriptions").await, "/id"), json!([kept.id]));
        for sub in [&first, &last] {
            sub.get("").await.problem(404);
        }
        links_work(&server).await;
        server.crash_and_restart().await;
    }
    assert_eq!(rows(&server, "log_heads WHERE abandoned").await, 1);
    let erased = server.post("/erasures", json!({"endpoint": "émile@example.org"})).await;
    assert_eq!(erased.expect(200)["count"], 1);
    assert_eq!(rows(&server, "subscriptions WHERE name = 'emile'").await, 0);
    kakao.topic("news").await;
    kakao.subscribe("shared-name", "news", json!({})).await;
    server.puller("news", json!({"name": "200"})).await;
    let again = server.subscribe("news", person("email", "grace@example.org", "grace")).await;
    server.visitor().call("POST", &links[1].1).await.expect(200);
    assert_eq!(again.state().await, "cancelled");
    let logs = server.logs();
    assert!(!logs.contains("cannot be read"), "{logs}");

    server.kill().await;
    clear(&server).await;
    server.start_again().await;
    eventually("the purge", async || rows(&server, "log_heads WHERE abandoned").await == 0).await;
    assert_eq!((rows(&server, "subscriptions").await, server.list("/subscriptions").await.len()), (4, 4));
    let orphans = "progress WHERE subscription_id NOT IN (SELECT id FROM subscriptions)";
    assert_eq!(rows(&server, orphans).await, 0);
    assert_eq!(rows(&server, "records WHERE space = 'topic deletions'").await, 0);
    links_work(&server).await;
}

#[tokio::test]
async fn deleting_a_topic_takes_a_few_statements_for_each_batch() {
    let server = Server::start().await;
    batch(&server, "news", (0..1000).map(puller)).await;
    let delete = async {
        server.delete("/topics/news").await.expect(204);
        eventually("the purge", async || rows(&server, "log_heads").await == 0).await;
    };
    let ((), count) = statements(&server, delete).await;
    assert_eq!(rows(&server, "subscriptions").await, 0);
    assert!(count < 600.0, "{count} statements");
}

#[tokio::test]
async fn a_key_deletion_that_is_cut_short_is_finished_by_a_repeat_or_a_restart() {
    for crash in [false, true] {
        let mut server = Server::start().await;
        // These need no key, so only the record of the deletion can lead to them.
        let admin = server.key(json!({"role": "admin", "owner": "acme"})).await;
        let items = batch(&admin, "news", (0..LIST).map(puller)).await;
        delete_key(&server, &admin).await.expect(204);
        assert_eq!(stored_as(&server, "active").await, LIST);
        let key = server.key(json!({"role": "subscribe", "owner": "acme"})).await;
        let unrelated = server.puller("news", json!({})).await;

        obstruct(&server, "UPDATE").await;
        for _ in 0..2 {
            assert!(delete_key(&server, &key).await.status >= 500);
        }
        key.get("/subscriptions").await.problem(401);
        assert_eq!(stored_as(&server, "suspended").await, 100);
        let resumed = format!("/subscriptions/{}", items[0]["subscription"]["id"].as_str().unwrap());
        server.call("POST", &format!("{resumed}/resume")).await.expect(200);
        if crash {
            server.kill().await;
            clear(&server).await;
            server.start_again().await;
            let unfinished = "records WHERE space = 'key revocations'";
            eventually("the rest", async || rows(&server, unfinished).await == 0).await;
        } else {
            clear(&server).await;
            delete_key(&server, &key).await.expect(204);
        }
        delete_key(&server, &key).await.problem(404);
        let active = server.list("/subscriptions?state=active").await;
        assert_eq!(column(&active, "/id"), json!([items[0]["subscription"]["id"], unrelated.id]));
        assert_eq!(server.list("/subscriptions?state=suspended").await.len(), LIST - 1);
    }
}

#[tokio::test]
async fn an_admins_deleted_key_suspends_only_what_needed_a_key() {
    let server = Server::start().await;
    let admin = server.key(json!({"role": "admin", "owner": "acme"})).await;
    let key = server.key(json!({"role": "subscribe", "owner": "acme"})).await;
    batch(&admin, "news", (0..LIST).map(puller)).await;
    let by_key = key.puller("news", json!({})).await.through(&server);
    delete_key(&server, &key).await.expect(204);
    assert_eq!(stored_as(&server, "suspended").await, 0);
    delete_key(&server, &admin).await.expect(204);
    assert_eq!((by_key.state().await.as_str(), stored_as(&server, "suspended").await), ("suspended", 1));
}

#[tokio::test]
async fn a_stop_that_is_cut_short_holds_after_a_crash_and_after_start() {
    for crash in [false, true] {
        let twilio = Twilio::start().await;
        let mut server = Server::builder().twilio(&twilio).start().await;
        server.topic("belfry.events", json!({})).await;
        for (topic, names) in [("news", 0..LIST / 2), ("sport", LIST / 2..LIST)] {
            batch(&server, topic, names.map(|name| person("sms", "+14155550100", format!("n{name}")))).await;
        }
        // These batches go by id.
        let last = "id = (SELECT max(id) FROM subscriptions)";
        execute(&server, &format!("UPDATE subscriptions SET name = '150' WHERE {last}")).await;
        obstruct(&server, "UPDATE").await;
        assert!(text_from_number(&server, "STOP").await.status >= 500);
        assert_eq!(stored_as(&server, "cancelled").await, 200);
        if crash {
            server.kill().await;
            clear(&server).await;
            server.start_again().await;
        } else {
            clear(&server).await;
        }
        text_from_number(&server, "START").await.expect(200);
        assert_eq!(server.list("/subscriptions?state=cancelled").await.len(), LIST);
        let cancellations = async || {
            let events = server.list("/topics/belfry.events/messages?limit=1000").await;
            events.iter().filter(|event| event["type"] == "subscription.cancelled").count()
        };
        eventually("an event for each", async || cancellations().await == LIST).await;
        assert!(twilio.texts.all().is_empty());
    }
}
