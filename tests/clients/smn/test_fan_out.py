"""One publish to a topic that has as many confirmed subscriptions as SMN allows."""

import threading
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection

import pytest
from huaweicloudsdkcore.exceptions.exceptions import ClientRequestException
from huaweicloudsdksmn import v2 as sdk
from kit import eventually

COUNT = 10_000


@pytest.mark.timeout(900)
def test_one_publish_reaches_ten_thousand_subscribers(server, connect, receiver, verify):
    smn = connect(server)
    topic = smn.create_topic(sdk.CreateTopicRequest(sdk.CreateTopicRequestBody("everyone"))).topic_urn
    own = threading.local()

    def add(first):
        batch = [sdk.BatchAddSubscriptionsRequestBody("http", f"{receiver.url}/{first + n}") for n in range(50)]
        request = sdk.AddSubscriptionRequest(topic, sdk.AddSubscriptionRequestBody(subscriptions=batch))
        connect(server).add_subscription(request)

    def confirm(hit):
        own.connection = getattr(own, "connection", None) or HTTPConnection(server.address)
        own.connection.request("GET", hit.json()["subscribe_url"].removeprefix(server.url))
        reply = own.connection.getresponse()
        assert reply.status == 200, reply.read()
        reply.read()

    def from_everyone(kind):
        def enough():
            if len(receiver.hits) < COUNT:
                return None
            found = {hit.path: hit for hit in list(receiver.hits) if hit.headers["x-smn-message-type"] == kind}
            return list(found.values()) if len(found) == COUNT else None

        return eventually(enough, f"a {kind} at every endpoint")

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(add, range(0, COUNT, 50)))
        list(pool.map(confirm, from_everyone("SubscriptionConfirmation")))
    assert smn.list_subscriptions(sdk.ListSubscriptionsRequest(status=1, limit=1)).subscription_count == COUNT
    one_more = sdk.AddSubscriptionRequestBody(protocol="http", endpoint=receiver.url)
    with pytest.raises(ClientRequestException, match="SMN.0007"):
        smn.add_subscription(sdk.AddSubscriptionRequest(topic, one_more))

    receiver.hits.clear()
    published = smn.publish_message(sdk.PublishMessageRequest(topic, sdk.PublishMessageRequestBody(message="to all")))
    bodies = [verify(server, hit.json()) for hit in from_everyone("Notification")]
    assert {(body["message"], body["message_id"]) for body in bodies} == {("to all", published.message_id)}
    assert len({body["signature"] for body in bodies}) == 1
    assert len({body["unsubscribe_url"] for body in bodies}) == COUNT
