"""Open Telekom Cloud's extension of the OpenStack SDK, which sends `X-Auth-Token`."""

import pytest
from keystoneauth1.session import Session
from keystoneauth1.token_endpoint import Token
from kit import ADMIN_KEY, eventually
from openstack import exceptions
from openstack.connection import Connection
from otcextensions.sdk.smn.smn_service import SmnService


def smn_of(server, token=ADMIN_KEY):
    # A fixed token and endpoint: there is no identity service or catalogue to ask.
    endpoint = f"{server.url}/v2/default"
    session = Session(auth=Token(endpoint, token))
    connection = Connection(session=session, smn_endpoint_override=endpoint, smn_api_version="2")
    connection.add_service(SmnService("smn"))
    return connection.smn


def test_topics_subscriptions_templates_and_publishing(server, receiver, received):
    smn = smn_of(server)
    topic = smn.create_topic(name="orders", display_name="Old")
    smn.update_topic(topic.id, display_name="Orders")
    assert smn.get_topic(topic.id).display_name == "Orders"
    assert [found.id for found in smn.topics()] == ["urn:smn:local:default:orders"]
    smn.update_topic_attribute(topic, "introduction", attr_value="Hello")
    assert next(smn.topic_attributes(topic)).attributes.introduction == "Hello"
    smn.delete_topic_attribute(topic, "introduction")
    smn.delete_topic_attribute(topic)
    assert next(smn.topic_attributes(topic)).attributes.introduction == ""

    subscription = smn.create_subscription(topic, protocol="http", endpoint=receiver.url, remark="O&M")
    server.visitor.get(received(server, "SubscriptionConfirmation")[0]["subscribe_url"])
    assert [(found.id, found.status) for found in smn.subscriptions(topic)] == [(subscription.id, 1)]
    published = smn.publish_message(topic, subject="Hi", message="Plain", time_to_live="60")
    assert received(server, "Notification")[0]["message_id"] == published.message_id

    template = smn.create_template(name="sent", protocol="default", content="old")
    smn.update_template(template.id, content="From a template")
    assert smn.get_template(template.id).content == "From a template"
    assert [found.id for found in smn.templates(name="sent")] == [template.id]
    smn.publish_message(topic, message_template_name="sent")
    assert received(server, "Notification", 2)[1]["message"] == "From a template"

    smn.delete_template(template.id, ignore_missing=False)
    smn.delete_subscription(subscription.id, ignore_missing=False)
    assert list(smn.subscriptions()) == list(smn.templates()) == []
    smn.delete_topic(topic.id, ignore_missing=False)
    with pytest.raises(exceptions.NotFoundException):
        smn.get_topic(topic.id)


def test_a_direct_sms_requires_an_admin_key(start_server):
    server = start_server("--dev")
    with pytest.raises(exceptions.ForbiddenException):
        smn_of(server, server.key(role="publish")["token"]).send_sms("+14155550100", "Not this")
    assert len(smn_of(server).send_sms("+14155550100", "Your code is 1234").message_id) == 32
    eventually(lambda: "Your code is 1234" in server.stdout(), "the SMS in the inbox")
    assert "Not this" not in server.stdout()
