use super::*;

fn rules(receiver: &Receiver, mut hook: Value) -> Value {
    hook["url"] = format!("http://{}/rooms/{{{{.channel.id}}}}", receiver.address).into();
    json!([{"pattern": r"room-(?P<id>\d+)", "webhooks": [hook]}])
}

async fn hook_of(server: &Server) -> Sub {
    let [created] = server.list("/subscriptions?transport=webhook").await.try_into().unwrap();
    Sub { id: created["id"].as_str().unwrap().into(), created, client: Client::clone(server) }
}

#[tokio::test]
async fn a_webhook_gets_each_message_of_its_channels_once() {
    let receiver = Receiver::start().await;
    let server = with_rules(rules(&receiver, json!({"headers": {"X-Room": "No. {{ .channel.id }}"}}))).await;
    for _ in 0..2 {
        publish(&root(&server), "a").await;
    }
    let hit = receiver.wait(1).await.remove(0);
    assert_eq!((&*hit.method, &*hit.path, hit.header("x-room")), ("PUT", "/rooms/1", Some("No. 1")));
    assert_eq!(
        hit.json(),
        json!({"type": "dsps.channel.outgoing-webhook", "channelID": "room-1", "messageID": "a", "content": {"from": "a"}})
    );
    let native = server.publish("room-1", json!({"data": 2})).await;
    hook_of(&server).await.drained().await;
    let [_, second] = &receiver.wait(2).await[..] else { panic!("a message came twice") };
    assert_eq!((&second.json()["messageID"], &second.json()["content"]), (&native["id"], &json!(2)));

    server.put("/projects/tenant", json!({})).await.expect(201);
    let tenant = server.key(json!({"role": "admin", "project": "tenant"})).await;
    publish(&server.visitor().with_token(tenant.token().unwrap()), "a").await;
    assert!(tenant.list("/subscriptions").await.is_empty());
}

#[tokio::test]
async fn final_statuses_and_spent_retries_leave_dead_letters() {
    let receiver =
        Receiver::answering(|hit| Answer::status(hit.json()["content"].as_u64().unwrap() as u16)).await;
    let server = with_rules(rules(&receiver, json!({"method": "POST", "retry_delays": [0.01, 0.01]}))).await;
    for (count, status) in (1..).zip([410, 404]) {
        root(&server).put(&format!("/channel/room-1/message/{status}"), json!(status)).await.expect(200);
        hook_of(&server).await.wait_list("/dead-letters", count).await;
    }
    let hits: Vec<_> = receiver
        .wait(4)
        .await
        .iter()
        .map(|hit| format!("{} {}", hit.method, hit.json()["content"]))
        .collect();
    assert_eq!(hits, ["POST 410", "POST 404", "POST 404", "POST 404"]);
    assert_eq!(hook_of(&server).await.state().await, "active");
}

#[tokio::test]
async fn webhooks_follow_the_rules_across_restarts() {
    let receiver = Receiver::start().await;
    let mut server = Server::start().await;
    publish(&root(&server), "unseen").await;
    server.set("dsps_channels", rules(&receiver, json!({})));
    server.restart().await;
    assert_eq!(hook_of(&server).await.state().await, "active");

    server.unset("dsps_channels");
    server.restart().await;
    assert_eq!(hook_of(&server).await.state().await, "suspended");
    publish(&root(&server), "kept").await;

    server.set("dsps_channels", rules(&receiver, json!({"headers": {"X-New": "yes"}})));
    server.crash_and_restart().await;
    let hit = receiver.wait(1).await.remove(0);
    assert_eq!((&hit.json()["messageID"], hit.header("x-new")), (&json!("kept"), Some("yes")));
}
