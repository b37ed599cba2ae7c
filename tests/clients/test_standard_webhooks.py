"""PyPI's standardwebhooks as the receiver."""

import pytest
from standardwebhooks import Webhook, WebhookVerificationError


def test_it_answers_the_challenge_and_verifies_deliveries(server, receiver):
    subscription = server.subscribe("orders", "webhook", endpoint=receiver.url)
    webhook = Webhook(subscription["signing_secret"])

    def answer(hit):
        webhook.verify(hit.body, hit.headers)
        if challenge := hit.headers.get("webhook-challenge"):
            return 200, {"webhook-challenge-response": webhook.endpoint_verification_response(challenge)}, b""
        return 200, {}, b""

    receiver.answer = answer
    server.wait_state(subscription, "active")
    server.publish("orders", {"note": "größer 🔔"})

    [hit] = receiver.wait(where=lambda hit: hit.json()["position"] == 0)
    assert webhook.verify(hit.body, hit.headers)["data"] == {"note": "größer 🔔"}
    with pytest.raises(WebhookVerificationError):
        webhook.verify(hit.body + b" ", hit.headers)


def test_it_verifies_with_either_secret_during_a_rotation(server, receiver):
    old = server.subscribe("orders", "webhook", endpoint=receiver.url, skip_confirmation=True)
    new = server.post(f"/subscriptions/{old['id']}/rotate-secrets")
    server.publish("orders", 7)

    [hit] = receiver.wait()
    assert old["signing_secret"] != new["signing_secret"]
    for secrets in (old, new):
        assert Webhook(secrets["signing_secret"]).verify(hit.body, hit.headers)["data"] == 7
