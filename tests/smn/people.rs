use aws_lc_rs::hmac;
use base64::{Engine, engine::general_purpose::STANDARD};

use super::*;

const ADA: &str = "ada@example.org";
const NUMBER: &str = "+14155550100";

#[tokio::test]
async fn email_and_sms_subscribers_confirm_by_a_button_and_get_their_own_text() {
    let (sink, twilio) = (SmtpSink::start().await, Twilio::start().await);
    let server = Server::builder().smtp(&sink).twilio(&twilio).start().await;
    let smn = Smn::of(&server).await;
    smn.put(TOPIC, json!({"display_name": "Shop"})).await.expect(200);
    smn.put(&format!("{TOPIC}/attributes/introduction"), json!({"value": "About your orders"}))
        .await
        .expect(200);
    smn.subscribe("email", ADA).await;
    smn.subscribe("sms", NUMBER).await;
    let (mail, sms) = (sink.wait(ADA, 1).await.remove(0), twilio.wait(NUMBER, 1).await.remove(0));
    assert!(mail.text().starts_with("About your orders") && sms.body.starts_with("About your orders"));
    server.visitor().get(&mail.link()).await.expect(200);
    assert_eq!(smn.subscriptions("?status=0").await.len(), 2);
    server.visitor().call("POST", &mail.link()).await.expect(200);
    let token = sms.link().rsplit('/').next().unwrap().to_owned();
    let confirm = format!("/v2/notifications/subscriptions/subscribe?endpoint=%2B14155550100&token={token}");
    server.visitor().get(&confirm).await.expect(200);

    // SMTP's 4xx means "later", unlike HTTP's.
    let mut deferred = false;
    sink.answer(move |_| if std::mem::replace(&mut deferred, true) { "250 OK" } else { "451 4.7.1 Later" });
    let structure = json!({"default": "It has shipped", "sms": "Shipped"}).to_string();
    smn.publish(json!({"subject": "Order 7", "message_structure": structure})).await.expect(200);
    assert_eq!(twilio.wait(NUMBER, 2).await[1].body, "Shipped");
    let mail = sink.wait(ADA, 2).await.remove(1);
    assert!(mail.text().starts_with("It has shipped") && mail.header("from").unwrap().starts_with("Shop <"));
    assert_eq!(mail.header("subject").unwrap(), "Order 7");
    server.visitor().call("POST", &mail.unsubscribe_link()).await.expect(200);
    assert_eq!(column(&smn.subscriptions("").await, "/status"), json!([3, 1]));
}

fn direct(smn: &Smn, number: &str, message: &str) -> Call {
    smn.post("/notifications/sms", json!({"endpoint": number, "message": message}))
}

/// Delivers an incoming text from the number, as Twilio's callback does.
async fn reply(server: &Server, word: &str) {
    text_from_number(server, word).await.expect(200);
}

/// An SMS from +14155550100, as Twilio passes it on.
pub fn text_from_number(server: &Server, word: &str) -> Call {
    let url = format!("{}/callbacks/sms/twilio", server.url());
    let key = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, Twilio::TOKEN.as_bytes());
    let signature = STANDARD.encode(hmac::sign(&key, format!("{url}Body{word}From{NUMBER}").as_bytes()));
    let call = server.visitor().call("POST", &url).header("x-twilio-signature", &signature);
    call.form(&[("Body", word), ("From", NUMBER)])
}

#[tokio::test]
async fn a_direct_sms_reaches_its_own_number_until_stop_and_after_start() {
    let twilio = Twilio::start().await;
    let server = Server::builder().twilio(&twilio).start().await;
    let smn = Smn::of(&server).await;
    direct(&smn, "+14155550101", "another's").await.expect(200);
    assert_eq!(text(&direct(&smn, "+1 415 555 0100", "first").await.expect(200)["message_id"]).len(), 32);
    twilio.wait(NUMBER, 1).await;
    reply(&server, "STOP").await;
    refused(direct(&smn, NUMBER, "blocked").await, 403, "SMN.0001");
    reply(&server, "START").await;
    direct(&smn, NUMBER, "second").await.expect(200);
    let bodies = |texts: Vec<Sms>| texts.into_iter().map(|sms| sms.body).collect::<Vec<_>>();
    assert_eq!(bodies(twilio.wait(NUMBER, 2).await), ["first", "second"]);
    assert_eq!(bodies(twilio.wait("+14155550101", 1).await), ["another's"]);
    refused(direct(&smn, "555", "hi").await, 400, "SMN.0012");
    refused(direct(&smn, NUMBER, "").await, 403, "SMN.0009");
    assert_eq!(smn.get("/notifications/topics").await.expect(200)["topic_count"], 1);
}

#[tokio::test]
async fn a_direct_sms_survives_a_crash_and_is_for_admins_alone() {
    let twilio = Twilio::start().await;
    twilio.refuse(|_| Some((500, 20500)));
    let mut server = Server::builder().twilio(&twilio).start().await;
    direct(&Smn::of(&server).await, NUMBER, "Your code is 1234").await.expect(200);
    server.kill().await;
    twilio.refuse(|_| None);
    server.start_again().await;
    assert_eq!(twilio.wait(NUMBER, 1).await[0].body, "Your code is 1234");

    let publisher = server.key(json!({"role": "publish"})).await;
    refused(
        direct(&Smn::new(&server, "default", publisher.token().unwrap()), NUMBER, "hi").await,
        403,
        "SMN.0001",
    );
    let forged = json!({"type": format!("sms.{NUMBER}"), "data": "hi"});
    publisher.post("/topics/belfry.direct/messages", forged).await.problem(403);
    let spy = json!({"transport": "pull", "name": "spy", "start": "earliest"});
    let subscriber = server.key(json!({"role": "subscribe"})).await;
    subscriber.post("/topics/belfry.direct/subscriptions", spy).await.problem(403);
}
