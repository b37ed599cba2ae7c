"""RingCentral's and PubNub's SDKs for Python, each pointed at the server on loopback."""

import asyncio
import base64
import json

import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.padding import PKCS7
from kit import eventually
from kit.wait import DEADLINE
from pubnub.callbacks import SubscribeCallback
from pubnub.enums import PNStatusCategory
from pubnub.pnconfiguration import PNConfiguration
from pubnub.pubnub import PubNub
from ringcentral import SDK
from ringcentral.http.api_exception import ApiException
from ringcentral.websocket.events import WebSocketEvents

BASE = "/restapi/v1.0/subscription"
OWN = "/restapi/v1.0/account/~/extension/~"
RESOLVED = "/restapi/v1.0/account/7/extension/20"


@pytest.fixture
def sdk(server):
    key = server.key(role="subscribe", account_id="7", extension_id="20", presence_of=["21"])
    sdk = SDK(key["id"], key["secret"], server.url)
    sdk.platform().login(jwt=key["token"])
    return sdk


def emit(server, resource, body):
    server.publish("ringcentral", body, type=f"{RESOLVED}/{resource}")


def test_a_password_logs_in_and_the_login_is_refreshed_and_ended(server):
    key = server.key(role="subscribe")
    platform = SDK(key["id"], key["secret"], server.url).platform()
    platform.login(username=key["id"], password=key["secret"], extension="101")
    first = platform.auth().access_token()
    platform.refresh()
    second = platform.auth().access_token()
    server.visitor.with_token(first).get(BASE, 401)
    assert platform.get(BASE).json_dict()["records"] == []
    platform.logout()
    server.visitor.with_token(second).get(BASE, 401)


def test_webhook(server, sdk, receiver):
    receiver.answer = lambda hit: (200, {"Validation-Token": hit.headers.get("validation-token", "")}, b"")
    platform = sdk.platform()
    mode = {"transportType": "WebHook", "address": receiver.url, "verificationToken": "ours"}
    request = {"eventFilters": [f"{OWN}/message-store"], "deliveryMode": mode, "expiresIn": 600}
    created = platform.post(BASE, request).json()
    emit(server, "message-store", {"note": "größer 🔔"})
    [hit] = receiver.wait(where=lambda hit: hit.body)
    assert hit.headers["verification-token"] == "ours"
    assert (hit.json()["subscriptionId"], hit.json()["body"]) == (created.id, {"note": "größer 🔔"})

    assert platform.post(f"{BASE}/{created.id}/renew").json().expirationTime > created.expirationTime
    platform.delete(f"{BASE}/{created.id}")
    with pytest.raises(ApiException, match=r"\[subscriptionId\] is not found"):
        platform.get(f"{BASE}/{created.id}")


def test_websocket(server, sdk):
    async def scenario():
        client = sdk.create_web_socket_client()

        def queue_of(event):
            queue = asyncio.Queue()
            client.on(event, queue.put_nowait)
            return queue

        connected = queue_of(WebSocketEvents.connectionCreated)
        created = queue_of(WebSocketEvents.subscriptionCreated)
        notifications = queue_of(WebSocketEvents.receiveSubscriptionNotification)
        frames = queue_of(WebSocketEvents.receiveMessage)

        async def reply():
            while (frame := json.loads(await frames.get()))[0]["type"] != "ClientRequest":
                pass
            return frame

        connection = asyncio.create_task(client.create_new_connection())
        await connected.get()
        await client.create_subscription([f"{OWN}/message-store"])
        subscription, first = await created.get(), await reply()
        emit(server, "message-store", {"n": 1})
        assert (await notifications.get())[1]["body"] == {"n": 1}

        await client.update_subscription(subscription, [f"{OWN}/presence"])
        assert (await reply())[1]["expirationTime"] > first[1]["expirationTime"]
        emit(server, "message-store", {"n": 2})
        emit(server, "presence", {"n": 3})
        assert (await notifications.get())[1]["body"] == {"n": 3}

        await client.remove_subscription(subscription)
        assert (await reply())[0]["status"] == 204
        assert created.empty()
        connection.cancel()
        await client.close_connection()

    asyncio.run(asyncio.wait_for(scenario(), DEADLINE))
    assert sdk.platform().get(BASE).json_dict()["records"] == []


def decrypt(key, payload):
    cipher = Cipher(algorithms.AES(base64.b64decode(key)), modes.ECB()).decryptor()
    padding = PKCS7(128).unpadder()
    return json.loads(padding.update(cipher.update(base64.b64decode(payload)) + cipher.finalize()) + padding.finalize())


@pytest.mark.parametrize(
    ("event", "asked"),
    [
        (f"{RESOLVED}/presence", {}),
        ("/restapi/v1.0/account/7/extension/21/presence", {}),
        (f"{RESOLVED}/message-store", {"deliveryType": {"encryption": True}}),
    ],
    ids=["own presence", "a colleague's presence", "asked for"],
)
def test_pubnub_polls_and_the_payload_decrypts(server, sdk, event, asked):
    request = {"eventFilters": [event], "deliveryMode": {"transportType": "PubNub"}, **asked}
    mode = sdk.platform().post(BASE, request).json_dict()["deliveryMode"]
    categories, payloads = [], []

    class Listener(SubscribeCallback):
        def status(self, _, status):
            categories.append(status.category)

        def message(self, _, message):
            payloads.append(message.message)

        def presence(self, *_):
            pass

    config = PNConfiguration()
    config.origin, config.ssl, config.daemon = server.address, False, True
    config.subscribe_key, config.user_id = mode["subscriberKey"], "reader"
    pubnub = PubNub(config)
    pubnub.add_listener(Listener())
    pubnub.subscribe().channels(mode["address"]).execute()
    try:
        eventually(lambda: PNStatusCategory.PNConnectedCategory in categories, "PubNub to connect")
        for n in range(3):
            server.publish("ringcentral", {"n": n}, type=event)
        eventually(lambda: len(payloads) >= 3, "three payloads")
    finally:
        pubnub.unsubscribe_all()
        pubnub.stop()
    assert [decrypt(mode["encryptionKey"], payload)["body"]["n"] for payload in payloads] == [0, 1, 2]
