//! Email and SMS: consent, what a person is shown, and the links.

use super::*;

const ADA: &str = "ada@example.com";
const PHONE: &str = "+14155550100";

async fn start() -> (Server, SmtpSink, Twilio) {
    let (mail, twilio) = (SmtpSink::start().await, Twilio::start().await);
    (Server::builder().smtp(&mail).twilio(&twilio).start().await, mail, twilio)
}

fn preconfirmed(transport: &str, endpoint: &str) -> Value {
    json!({"transport": transport, "endpoint": endpoint, "skip_confirmation": true, "retry_delays": [0.05, 0.05]})
}

/// Fetches a link as a mail scanner does, and checks that the subscription is as it was.
async fn scan(server: &Server, sub: &Sub, link: &str) {
    let before = sub.show().await;
    server.visitor().call("HEAD", link).await.expect(200);
    let page = server.visitor().get(link).await;
    page.expect(200);
    assert!(page.text().to_lowercase().contains(r#"method="post""#), "the page has a form");
    assert_eq!(sub.show().await, before);
}

#[tokio::test]
async fn a_person_gets_one_request_and_nothing_else_until_they_press_the_button() {
    let (server, mail, twilio) = start().await;
    let by_mail =
        server.subscribe("orders", json!({"transport": "email", "endpoint": "Ada@example.com"})).await;
    let by_sms =
        server.subscribe("orders", json!({"transport": "sms", "endpoint": "+1 (415) 555-0100"})).await;
    server.publish("orders", json!({"data": "before consent"})).await;

    let texts =
        [mail.wait("Ada@example.com", 1).await[0].text(), twilio.wait(PHONE, 1).await[0].body.clone()];
    for (sub, text) in [&by_mail, &by_sms].into_iter().zip(texts) {
        let [link] = &links(&text)[..] else { panic!("not one link in {text}") };
        assert!(link.starts_with(&format!("{}/l/", server.url())));
        scan(&server, sub, link).await;
        let flipped = if link.as_bytes()[link.len() - 5] == b'A' { 'B' } else { 'A' };
        let forged = format!("{}{flipped}{}", &link[..link.len() - 5], &link[link.len() - 4..]);
        server.visitor().call("POST", &forged).await.expect(404);
        assert_eq!(sub.state().await, "pending");
        server.visitor().call("POST", link).await.expect(200);
        assert_eq!(sub.state().await, "active");
    }
    server.publish("orders", json!({"data": "after consent"})).await;
    by_mail.drained().await;
    by_sms.drained().await;
    let (mails, texts) = (mail.mails.all(), twilio.texts.all());
    assert_eq!((mails.len(), texts.len()), (2, 2));
    assert!(mails[1].text().starts_with("after consent"));
    assert_eq!((texts[1].body.as_str(), texts[1].from.as_str()), ("after consent", Twilio::FROM));
}

#[tokio::test]
async fn a_person_is_shown_the_variant_or_else_the_text_or_else_the_json() {
    let (server, mail, twilio) = start().await;
    for mut settings in [preconfirmed("email", ADA), preconfirmed("sms", PHONE)] {
        settings["ordered"] = true.into();
        server.subscribe("orders", settings).await;
    }
    let variants = json!({"email": "For mail", "email_html": "<b>For mail</b>", "sms": "For phones 🔔"});
    server.publish("orders", json!({"subject": "Größe", "data": 1, "variants": variants})).await;
    server
        .publish("orders", json!({"subject": "A\r\nBcc: eve@example.com", "data": ".\n\"quoted\" & +1"}))
        .await;
    server.call("POST", "/topics/orders/messages").body(r#"{"data":{"total":1.10}}"#).await.expect(201);

    let (mails, texts) = (mail.wait(ADA, 3).await, twilio.wait(PHONE, 3).await);
    for (mail, text) in mails.iter().zip(["For mail", ".\n\"quoted\" & +1", r#"{"total":1.10}"#]) {
        assert!(mail.text().starts_with(text), "{}", mail.text());
    }
    assert_eq!(mails[0].header("Subject").unwrap(), "Größe");
    assert!(mails[0].part("text/html").unwrap().contains("<b>For mail</b>"));
    assert_eq!(mails[1].header("Bcc"), None);
    let bodies: Vec<_> = texts.iter().map(|sms| sms.body.as_str()).collect();
    assert_eq!(bodies, ["For phones 🔔", ".\n\"quoted\" & +1", r#"{"total":1.10}"#]);
}

#[tokio::test]
async fn one_click_cancels_and_only_the_person_can_undo_that() {
    let (server, mail, _twilio) = start().await;
    let sub = server.subscribe("orders", json!({"transport": "email", "endpoint": ADA})).await;
    let first_link = mail.wait(ADA, 1).await[0].link();
    server.visitor().call("POST", &first_link).await.expect(200);
    server.publish("orders", json!({"data": "first"})).await;
    let notification = mail.wait(ADA, 2).await.remove(1);
    assert_eq!(notification.header("List-Unsubscribe-Post").unwrap(), "List-Unsubscribe=One-Click");
    sub.drained().await;
    scan(&server, &sub, &notification.unsubscribe_link()).await;
    for _ in 0..2 {
        let click = server.visitor().call("POST", &notification.unsubscribe_link());
        click.form(&[("List-Unsubscribe", "One-Click")]).await.expect(200);
        assert_eq!(sub.state().await, "cancelled");
    }
    server.publish("orders", json!({"data": "while away"})).await;

    server.visitor().call("POST", &first_link).await.expect(410);
    sub.post("/resume", json!({})).await.problem(409);
    sub.delete("").await.expect(204);
    let again = server.subscribe("orders", preconfirmed("email", "ADA@example.com")).await;
    assert_eq!(again.state().await, "cancelled");
    server.publish("orders", json!({"data": "still away"})).await;

    again.act("/request-confirmation").await;
    let request = mail.wait("ADA@example.com", 1).await.remove(0);
    server.visitor().call("POST", &request.link()).await.expect(200);
    server.publish("orders", json!({"data": "back"})).await;
    again.drained().await;
    let all = mail.mails.all();
    assert!(all.last().unwrap().text().starts_with("back"));
    assert!(!all.iter().any(|mail| mail.text().contains("away")));
}

#[tokio::test]
async fn a_repeated_create_asks_again_but_cannot_flood_an_address() {
    let (server, mail, _twilio) = start().await;
    let settings = json!({"transport": "email", "endpoint": ADA});
    let sub = server.subscribe("orders", settings.clone()).await;
    mail.wait(ADA, 1).await;
    server.post("/topics/orders/subscriptions", settings.clone()).await.expect(200);
    mail.wait(ADA, 2).await;

    for n in 0..40 {
        server.subscribe(&format!("topic{n}"), settings.clone()).await;
    }
    let refused = async || sub.post("/request-confirmation", json!({})).await.status == 429;
    eventually("the address's allowance to run out", refused).await;
    pause(0.5).await;
    assert!(mail.to(ADA).len() <= 20);
}

#[tokio::test]
async fn smtp_replies_decide_between_retrying_and_suspending() {
    let (server, mail, _twilio) = start().await;
    let mut greylisted = false;
    mail.answer(move |to| match to {
        "gone@example.com" => "550 5.1.1 No such user",
        _ if !std::mem::replace(&mut greylisted, true) => "451 4.7.1 Try again later",
        _ => "250 OK",
    });
    let gone = server.subscribe("orders", preconfirmed("email", "gone@example.com")).await;
    let delayed = server.subscribe("orders", preconfirmed("email", ADA)).await;
    server.publish("orders", json!({"data": "hello"})).await;

    gone.becomes("suspended").await;
    assert!(gone.show().await["state_reason"].as_str().unwrap().contains("bounce"));
    assert!(gone.wait_list("/attempts", 1).await[0]["reply"].as_str().unwrap().contains("No such user"));
    assert_eq!(column(&delayed.wait_list("/attempts", 2).await, "/status"), json!([250, 451]));
    assert_eq!(mail.mails.all().len(), 1);
}

#[tokio::test]
async fn twilios_errors_decide_between_retrying_giving_up_and_suspending() {
    let (server, _mail, twilio) = start().await;
    let mut throttled = false;
    twilio.refuse(move |sms| match sms.to.as_str() {
        "+14155550101" => Some((400, 21211)),
        "+14155550102" => Some((400, 21617)),
        _ => (!std::mem::replace(&mut throttled, true)).then_some((429, 20429)),
    });
    let invalid = server.subscribe("orders", preconfirmed("sms", "+14155550101")).await;
    let too_long = server.subscribe("orders", preconfirmed("sms", "+14155550102")).await;
    let delayed = server.subscribe("orders", preconfirmed("sms", PHONE)).await;
    server.publish("orders", json!({"data": "hello"})).await;

    invalid.becomes("suspended").await;
    assert_eq!(too_long.wait_list("/dead-letters", 1).await[0]["cause"], "too_large");
    assert_eq!(
        (too_long.state().await.as_str(), too_long.get("/attempts").await.items().len()),
        ("active", 1)
    );
    assert_eq!(column(&delayed.wait_list("/attempts", 2).await, "/outcome"), json!(["delivered", "failed"]));
    assert_eq!(twilio.texts.all().len(), 1);
}

#[tokio::test]
async fn what_a_person_cannot_be_shown_becomes_a_dead_letter() {
    let (server, _mail, twilio) = start().await;
    let sub = server.subscribe("orders", preconfirmed("sms", PHONE)).await;
    let raw = server.call("POST", "/topics/orders/messages/raw").header("content-type", "image/png");
    raw.body(&b"\x89PNG\xff"[..]).await.expect(201);
    server.publish("orders", json!({"data": "x".repeat(5000)})).await;
    server.publish("orders", json!({"data": "fine"})).await;
    sub.drained().await;
    assert_eq!(sorted(positions(&sub.wait_list("/dead-letters", 2).await)), [0, 1]);
    assert_eq!(twilio.texts.all().len(), 1);
}

#[tokio::test]
async fn links_start_with_the_public_url() {
    let mail = SmtpSink::start().await;
    let server = Server::builder().smtp(&mail).set("public_url", "https://example.com/belfry/").start().await;
    let sub = server.subscribe("orders", json!({"transport": "email", "endpoint": ADA})).await;
    let link = mail.wait(ADA, 1).await[0].link();
    let token = link.strip_prefix("https://example.com/belfry/l/").unwrap();
    server.visitor().call("POST", &format!("/l/{token}")).await.expect(200);
    assert_eq!(sub.state().await, "active");
}

#[tokio::test]
async fn the_key_is_handed_over_once_and_opens_what_the_reading_link_gives() {
    let (server, _mail, twilio) = start().await;
    let sub =
        server.subscribe("orders", json!({"transport": "sms", "endpoint": PHONE, "encrypted": true})).await;
    let (visitor, key) = (server.visitor(), sub.field("encryption_key"));
    let link = twilio.wait(PHONE, 1).await[0].link();
    assert!(!visitor.get(&link).await.text().contains(key));
    assert!(visitor.call("POST", &link).await.text().contains(key));
    assert!(!visitor.call("POST", &link).await.text().contains(key));

    server.publish("orders", json!({"subject": "Diagnosis", "data": "Diagnosis"})).await;
    let sms = twilio.wait(PHONE, 2).await.remove(1);
    sub.drained().await;
    let before = sub.show().await;
    visitor.call("HEAD", &sms.link()).await.expect(200);
    let page = visitor.get(&sms.link()).await.text();
    assert!(!sms.body.contains("Diagnosis") && !page.contains("Diagnosis") && !page.contains(key));
    let jwe = visitor.get(&sms.link()).header("accept", "application/jose").await.text();
    assert_eq!(open_jwe(&jwe, key).unwrap()["data"], "Diagnosis");
    assert_eq!(sub.show().await, before);
}
