"""Huawei Cloud's own SDK, which signs each request with AK/SK."""

import json
from datetime import UTC, datetime, timedelta
from urllib.parse import parse_qs, urlsplit

import pytest
from cryptography.exceptions import InvalidSignature
from huaweicloudsdkcore.exceptions.exceptions import ClientRequestException
from huaweicloudsdksmn import v2 as sdk
from kit import ADMIN_KEY

URN = "urn:smn:local:default:orders"


@pytest.fixture
def smn(server, connect):
    client = connect(server)
    created = client.create_topic(sdk.CreateTopicRequest(sdk.CreateTopicRequestBody("orders", "订单 & more")))
    assert (created.status_code, created.topic_urn) == (201, URN)
    return client


def add(smn, **fields):
    return smn.add_subscription(sdk.AddSubscriptionRequest(URN, sdk.AddSubscriptionRequestBody(**fields)))


def publish(smn, topic=URN, **fields):
    return smn.publish_message(sdk.PublishMessageRequest(topic, sdk.PublishMessageRequestBody(**fields)))


def listed(smn, **query):
    return smn.list_subscriptions(sdk.ListSubscriptionsRequest(**query)).subscriptions


def token(body):
    return parse_qs(urlsplit(body["subscribe_url"]).query)["token"][0]


def refusal(call):
    with pytest.raises(ClientRequestException) as raised:
        call()
    assert len(raised.value.request_id) == 32 and raised.value.error_msg
    return raised.value.status_code, raised.value.error_code


@pytest.fixture
def subscription(server, smn, receiver, received):
    extension = sdk.SubscriptionExtension(header={"x-team": "night shift"})
    added = add(smn, protocol="http", endpoint=receiver.url, remark="O&M", extension=extension)
    assert (added.status_code, listed(smn)[0].status) == (201, 0)
    [request] = received(server, "SubscriptionConfirmation")
    confirmed = smn.confirm_subscription(sdk.ConfirmSubscriptionRequest(topic_urn=URN, token=token(request)))
    assert confirmed.subscription_urn == added.subscription_urn
    return added.subscription_urn


def test_subscribe_publish_verify_leave_and_come_back(server, smn, subscription, receiver, received, verify):
    assert add(smn, protocol="http", endpoint=receiver.url).status_code == 200
    text = 'Line one\n"二" \\ 😀'
    published = publish(smn, subject="Sübject", message=text, time_to_live="60", locale="en-us")
    [body] = received(server, "Notification")
    assert (body["message"], body["subject"], body["message_id"]) == (text, "Sübject", published.message_id)
    assert receiver.hits[-1].headers["x-team"] == "night shift"
    with pytest.raises(InvalidSignature):
        verify(server, body | {"message": "changed"})

    file = body["signing_cert_url"].rsplit("/", 1)[1]
    served = server.visitor.request("GET", body["signing_cert_url"]).content
    for download in [
        smn.download_http_cert(sdk.DownloadHttpCertRequest(file)),
        smn.download_http_sign_cert(sdk.DownloadHttpSignCertRequest(file)),
    ]:
        parts = []
        download.consume_download_stream(lambda response, parts=parts: parts.extend(response.iter_content(None)))
        assert b"".join(parts) == served

    smn.unsubscribe_subscription(sdk.UnsubscribeSubscriptionRequest(subscription))
    assert listed(smn)[0].status == 3
    [farewell] = received(server, "UnsubscribeConfirmation")
    smn.subscribe_topic(sdk.SubscribeTopicRequest(topic_urn=URN, token=token(farewell)))
    server.restart()
    publish(smn, message_structure=json.dumps({"default": "for all", "http": "for http"}))
    later = received(server, "Notification", 2)[1]
    assert (later["message"], later["signing_cert_url"]) == ("for http", body["signing_cert_url"])

    smn.unsubscribe_topic(sdk.UnsubscribeTopicRequest(subscription))
    smn.cancel_subscription(sdk.CancelSubscriptionRequest(subscription))
    assert listed(smn) == []


def test_filters_and_templates(server, smn, subscription, received):
    def policies(value):
        rules = [sdk.SubscriptionsFilterPolicy("region", [value])]
        return sdk.BatchSubscriptionsFilterPolicesRequestBody(
            [{"subscription_urn": subscription, "filter_polices": rules}]
        )

    smn.batch_create_subscriptions_filter_polices(sdk.BatchCreateSubscriptionsFilterPolicesRequest(policies("us")))
    smn.batch_update_subscriptions_filter_polices(sdk.BatchUpdateSubscriptionsFilterPolicesRequest(policies("eu")))
    assert listed(smn)[0].filter_polices[0].string_equals == ["eu"]

    stated = sdk.CreateMessageTemplateRequestBody(message_template_name="sent", protocol="default", content="old")
    template = smn.create_message_template(sdk.CreateMessageTemplateRequest(stated)).message_template_id
    changed = sdk.UpdateMessageTemplateRequestBody("Sent to {region}")
    smn.update_message_template(sdk.UpdateMessageTemplateRequest(template, changed))
    assert smn.list_message_template_details(sdk.ListMessageTemplateDetailsRequest(template)).tag_names == ["region"]
    for region in ["us", "eu"]:
        attributes = [sdk.MessageAttribute("region", "STRING", region)]
        publish(smn, message_template_name="sent", tags={"region": region}, message_attributes=attributes)
    assert [body["message"] for body in received(server, "Notification")] == ["Sent to eu"]

    cleared = sdk.BatchDeleteSubscriptionsFilterPolicesRequestBody([subscription])
    smn.batch_delete_subscriptions_filter_polices(sdk.BatchDeleteSubscriptionsFilterPolicesRequest(cleared))
    assert listed(smn)[0].filter_polices == []
    smn.delete_message_template(sdk.DeleteMessageTemplateRequest(template))
    assert smn.list_message_templates(sdk.ListMessageTemplatesRequest()).message_template_count == 0


def test_batches_and_lists(smn, receiver):
    add(smn, subscriptions=[sdk.BatchAddSubscriptionsRequestBody("http", f"{receiver.url}/{n}") for n in range(4)])
    urns = [item.subscription_urn for item in listed(smn, protocol="http", status=0)]
    smn.update_subscription(sdk.UpdateSubscriptionRequest(URN, urns[3], sdk.UpdateSubscriptionRequestBody("a b+c/é")))
    assert [item.endpoint for item in listed(smn, fuzzy_remark=" b+c/é")] == [f"{receiver.url}/3"]

    def named(urn):
        return sdk.BatchDeleteSubscriptionsRequestBody([{"subscription_urn": urn}])

    deleted = smn.batch_delete_subscriptions(sdk.BatchDeleteSubscriptionsRequest(named(urns[0])))
    assert [result.http_code for result in deleted.subscriptions_result] == [200]
    smn.batch_delete_subscriptions_by_topic(sdk.BatchDeleteSubscriptionsByTopicRequest(URN, named(urns[1])))
    smn.delete_subscriptions_by_topic(sdk.DeleteSubscriptionsByTopicRequest(URN, urns[2]))
    left = smn.list_subscriptions_by_topic(sdk.ListSubscriptionsByTopicRequest(URN))
    assert [item.subscription_urn for item in left.subscriptions] == urns[3:]


def test_an_endpoint_beside_a_batch(smn, receiver):
    urls = [f"{receiver.url}/{n}" for n in range(3)]
    batch = [sdk.BatchAddSubscriptionsRequestBody("http", url) for url in urls[1:]]
    replies = [add(smn, protocol="http", endpoint=urls[0], subscriptions=batch) for _ in range(2)]
    assert [reply.status_code for reply in replies] == [201, 200]
    assert [item.endpoint for item in listed(smn)] == urls
    assert replies[0].subscription_urn == listed(smn)[0].subscription_urn


def test_topics_attributes_tags_and_versions(smn):
    assert smn.list_versions(sdk.ListVersionsRequest()).versions == [smn.list_version(sdk.ListVersionRequest()).version]
    [topic] = smn.list_topics(sdk.ListTopicsRequest(fuzzy_display_name="单 & m")).topics
    smn.update_topic(sdk.UpdateTopicRequest(URN, sdk.UpdateTopicRequestBody("Orders")))
    assert smn.list_topic_details(sdk.ListTopicDetailsRequest(URN)).display_name == "Orders"

    value = sdk.UpdateTopicAttributeRequestBody("Hello")
    for clear in [
        lambda: smn.delete_topic_attribute_by_name(sdk.DeleteTopicAttributeByNameRequest(URN, "introduction")),
        lambda: smn.delete_topic_attributes(sdk.DeleteTopicAttributesRequest(URN)),
    ]:
        smn.update_topic_attribute(sdk.UpdateTopicAttributeRequest(URN, "introduction", value))
        assert smn.list_topic_attributes(sdk.ListTopicAttributesRequest(URN)).attributes.introduction == "Hello"
        clear()
        assert smn.list_topic_attributes(sdk.ListTopicAttributesRequest(URN)).attributes.introduction == ""

    resource = ("smn_topic", topic.topic_id)
    tag = sdk.CreateResourceTagRequestBody({"key": "cost centre", "value": "7"})
    smn.create_resource_tag(sdk.CreateResourceTagRequest(*resource, tag))
    batch = sdk.BatchCreateOrDeleteResourceTagsRequestBody(action="create", tags=[sdk.ResourceTag("team", "ops")])
    smn.batch_create_or_delete_resource_tags(sdk.BatchCreateOrDeleteResourceTagsRequest(*resource, batch))
    smn.delete_resource_tag(sdk.DeleteResourceTagRequest(*resource, "cost centre"))
    assert smn.list_resource_tags(sdk.ListResourceTagsRequest(*resource)).tags == [sdk.ResourceTag("team", "ops")]
    tags = smn.list_project_tags(sdk.ListProjectTagsRequest("smn_topic")).tags
    search = sdk.ListInstanceRequestBody(action="filter", tags=tags)
    [found] = smn.list_resource_instances(sdk.ListResourceInstancesRequest("smn_topic", search)).resources
    assert (found.resource_id, found.resource_detail.topic_urn) == (topic.topic_id, URN)

    smn.delete_topic(sdk.DeleteTopicRequest(URN))
    assert smn.list_topics(sdk.ListTopicsRequest()).topic_count == 0


def test_errors_come_in_smns_own_shape(server, smn, connect):
    for wrong in ["root.wrong", ADMIN_KEY.replace("root", "nobody")]:
        assert refusal(lambda wrong=wrong: publish(connect(server, wrong), message="hi")) == (401, "APIG.0301")

    def dated(minutes):
        date = (datetime.now(UTC) + timedelta(minutes=minutes)).strftime("%Y%m%dT%H%M%SZ")
        return smn.list_topics_invoker(sdk.ListTopicsRequest()).add_header("X-Sdk-Date", date).invoke()

    assert dated(-10).topic_count == 1
    assert refusal(lambda: dated(-20)) == (401, "APIG.0301")

    server.put("/projects/other", {})
    outsider = server.key(role="admin", project="other")["token"]
    assert refusal(lambda: publish(connect(server, outsider, "other"), message="hi")) == (404, "SMN.0006")
    assert refusal(lambda: publish(connect(server, outsider), message="hi")) == (403, "SMN.0001")

    assert refusal(lambda: publish(smn, "orders", message="hi")) == (400, "SMN.0005")
    assert refusal(lambda: publish(smn, message_structure="{")) == (400, "SMN.0021")
    assert refusal(lambda: publish(smn, message=["hi"])) == (400, "SMN.0000")
    assert refusal(lambda: add(smn, protocol="http", endpoint="ftp://127.0.0.1")) == (400, "SMN.0012")
    assert server.get("/topics/orders/messages")["items"] == []
