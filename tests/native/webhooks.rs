//! Webhooks: confirmation, signatures, headers and rotation.

use super::*;

const CONFIRM: &str = "belfry.subscription.confirm";
const SECRET: &str = "whsec_YmVsZnJ5LWV4YW1wbGUtc2VjcmV0LTMyLWJ5dGVzISE=";

async fn pending(server: &Server, hook: &Receiver) -> Sub {
    let sub = server.subscribe("orders", json!({"transport": "webhook", "endpoint": hook.url()})).await;
    assert_eq!(sub.field("state"), "pending");
    sub
}

async fn confirm_url(hook: &Receiver) -> String {
    hook.wait_type(CONFIRM).await.json()["data"]["confirm_url"].as_str().unwrap().into()
}

#[tokio::test]
async fn a_delivery_is_a_signed_post_of_the_envelope_with_the_subscriptions_headers() {
    let (server, hook) = (Server::start().await, Receiver::start().await);
    let settings = json!({"endpoint": hook.url_at("/in?a=b%20c"), "signing_secret": SECRET, "headers": {"X-Team": "shop"}});
    server.webhook("orders", &hook, settings).await;
    let message = server.publish("orders", json!({"data": "größer"})).await;

    let hit = hook.wait(1).await.remove(0);
    assert_eq!((hit.method.as_str(), hit.path.as_str()), ("POST", "/in?a=b%20c"));
    assert_eq!(hit.json(), server.list("/topics/orders/messages").await[0]);
    assert_eq!(hit.header("webhook-id"), message["id"].as_str());
    assert_eq!((hit.header("content-type"), hit.header("x-team")), (Some("application/json"), Some("shop")));
    assert!(hit.signed_by(SECRET));
    assert_eq!(hook.hits().all().len(), 1, "an endpoint that skips confirmation is not asked");
}

#[tokio::test]
async fn the_challenge_is_repeated_until_the_receiver_has_its_secret() {
    let (server, hook) = (Server::start().await, Receiver::answering(|_| Answer::status(401)).await);
    let sub = pending(&server, &hook).await;
    let request = hook.wait_type(CONFIRM).await;
    assert!(request.signed_by(sub.field("signing_secret")) && request.json()["position"].is_null());
    server.publish("orders", json!({"data": "before consent"})).await;

    let secret = sub.field("signing_secret").to_owned();
    hook.answer(move |hit| hit.meet_challenge(&secret));
    sub.becomes("active").await;
    server.publish("orders", json!({"data": "after consent"})).await;
    sub.drained().await;
    assert_eq!(hook.positions(), [1]);
}

#[tokio::test]
async fn only_a_right_response_or_a_post_to_the_link_is_consent() {
    let server = Server::start().await;
    let hook = Receiver::answering(|hit| hit.meet_challenge(SECRET)).await;
    let sub = server.webhook("orders", &hook, json!({"skip_confirmation": false, "start": "earliest"})).await;
    server.publish("orders", json!({"data": 0})).await;
    let requests = hook.hits().wait(2, "confirmation requests", Hit::is_notice).await;
    assert_ne!(requests[0].header("webhook-challenge"), requests[1].header("webhook-challenge"));
    let link = confirm_url(&hook).await;
    for method in ["GET", "HEAD"] {
        server.visitor().call(method, &link).await.expect(200);
    }
    sub.post("/test", json!({})).await.problem(409);
    assert_eq!((sub.state().await.as_str(), hook.messages().len()), ("pending", 0));

    for _ in 0..2 {
        server.visitor().call("POST", &link).await.expect(200);
    }
    assert_eq!(hook.wait(1).await[0].position(), Some(0));
    sub.post("/request-confirmation", json!({})).await.problem(409);
}

#[tokio::test]
async fn a_new_endpoint_must_agree_for_itself_and_then_catches_up() {
    let (server, old, new) = (Server::start().await, Receiver::start().await, Receiver::start().await);
    let sub = pending(&server, &old).await;
    let old_link = confirm_url(&old).await;
    server.visitor().call("POST", &old_link).await.expect(200);
    assert_eq!(sub.patch(json!({"endpoint": new.url()})).await.expect(200)["state"], "pending");
    server.publish("orders", json!({"data": 0})).await;

    server.visitor().call("POST", &old_link).await.expect(410);
    let link = confirm_url(&new).await;
    assert_eq!((sub.state().await.as_str(), new.messages().len()), ("pending", 0));
    server.visitor().call("POST", &link).await.expect(200);
    sub.drained().await;
    assert_eq!((old.positions(), new.positions()), (vec![], vec![0]));
}

#[tokio::test]
async fn a_confirmation_request_outlives_a_crash() {
    let (mut server, hook) = (Server::start().await, Receiver::answering(|_| Answer::status(503)).await);
    let settings = json!({"skip_confirmation": false, "signing_secret": SECRET, "timeout": 5});
    let sub = server.webhook("orders", &hook, settings).await;
    sub.wait_list("/attempts", 1).await;
    server.kill().await;
    hook.answer(|hit| hit.meet_challenge(SECRET));
    server.start_again().await;
    sub.becomes("active").await;
}

#[tokio::test]
async fn old_and_new_secrets_sign_side_by_side_for_the_overlap() {
    let (server, hook) = (Server::start().await, Receiver::start().await);
    let sub = server.webhook("orders", &hook, json!({"signing_secret": SECRET})).await;
    let rotate = async |body: Value| {
        sub.post("/rotate-secrets", body).await.expect(200)["signing_secret"].as_str().unwrap().to_owned()
    };
    let second = rotate(json!({})).await;
    server.publish("orders", json!({"data": 0})).await;
    let hit = hook.wait(1).await.remove(0);
    assert!(second != SECRET && hit.signed_by(SECRET) && hit.signed_by(&second));

    let third = rotate(json!({"overlap": 0.05})).await;
    pause(0.1).await;
    server.publish("orders", json!({"data": 1})).await;
    let hit = hook.wait(2).await.remove(1);
    assert!(hit.signed_by(&third) && !hit.signed_by(&second) && !hit.signed_by(SECRET));
}

#[tokio::test]
async fn a_test_goes_to_one_subscription_in_the_clear_and_not_into_the_topic() {
    let (server, hook, other) = (Server::start().await, Receiver::start().await, Receiver::start().await);
    let sub = server.webhook("orders", &hook, json!({"encrypted": true})).await;
    server.webhook("orders", &other, json!({})).await;
    sub.act("/test").await;
    let hit = hook.hits().wait(1, "tests", Hit::is_notice).await.remove(0);
    assert!(hit.signed_by(sub.field("signing_secret")));
    assert_eq!(server.publish("orders", json!({"data": 0})).await["position"], 0);
    other.wait(1).await;
    assert_eq!(other.hits().all().len(), 1);
}
