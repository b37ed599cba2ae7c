"""What the other vendors' APIs store."""

import json
from base64 import b64encode

from jwcrypto import jwk, jwt
from kit import ADMIN_KEY, eventually
from recorder import PUBLIC_URL, Recorder
from websockets.sync.client import connect

KEY_ID, SECRET = ADMIN_KEY.split(".")
BASIC = {"Authorization": "Basic " + b64encode(f"{KEY_ID}:{SECRET}".encode()).decode()}
SMN, SMN_LOGIN = "/v2/default/notifications", {"X-Auth-Token": ADMIN_KEY}
SMN_TOPIC = f"{SMN}/topics/urn:smn:local:default:smn"
SMN_TAGS, SMN_BY_NAME = "/v2/default/smn_topic/smn/tags", SMN_LOGIN | {"X-Smn-Resourceid-Type": "name"}
KAKAO, KAKAO_LOGIN = "/v1/domains/default/projects/default", {"Credential-ID": KEY_ID, "Credential-Secret": SECRET}
GROUP = "/subscriptions/kurrent/workers"
POLLER = "/channel/dsps/subscription/polling/reader"
JWT_SECRET = "a secret of thirty-two bytes, this"
RINGCENTRAL = "/restapi/v1.0/subscription"


def write(recorder: Recorder) -> None:
    for part in (smn, kakao, kurrent, dsps, ringcentral):
        part(recorder)
    for one in recorder.server.get("/subscriptions")["items"]:
        if one["format"] != "belfry" and one["transport"] == "webhook":
            eventually(lambda one=one: recorder.server.get(f"/subscriptions/{one['id']}")["backlog"] == 0, "deliveries")


def smn(recorder: Recorder) -> None:
    def call(method: str, path: str, **body: object) -> dict[str, str]:
        return recorder.call(method, path, SMN_LOGIN, json=body)

    call("POST", f"{SMN}/topics", name="smn", display_name="The Shop", enterprise_project_id="7")
    call("PUT", f"{SMN_TOPIC}/attributes/introduction", value="From the shop")
    recorder.call("POST", SMN_TAGS, SMN_BY_NAME, json={"tag": {"key": "team", "value": "bells"}})
    call("POST", f"{SMN}/message_template", message_template_name="sent", protocol="default", content="Order {n}")
    hook = {"protocol": "http", "endpoint": recorder.hook("smn"), "extension": {"header": {"x-shop": "7"}}}
    urn = call("POST", f"{SMN_TOPIC}/subscriptions", remark="O&M", **hook)["subscription_urn"]
    request = recorder.hit("smn").json()
    recorder.call("GET", request["subscribe_url"].removeprefix(PUBLIC_URL), {})
    recorder.held["smn certificate"] = request["signing_cert_url"].removeprefix(PUBLIC_URL)
    policy = {"subscription_urn": urn, "filter_polices": [{"name": "region", "string_equals": ["eu"]}]}
    call("POST", f"{SMN}/subscriptions/filter_polices", polices=[policy])
    call("POST", f"{SMN_TOPIC}/publish", subject="Hello", message_template_name="sent", tags={"n": "7"})
    call("POST", f"{SMN}/sms", endpoint="+14155550102", message="Direct")


def kakao(recorder: Recorder) -> None:
    def call(method: str, path: str, **body: object) -> dict[str, list[dict[str, str]]]:
        return recorder.call(method, KAKAO + path, KAKAO_LOGIN, json=body)

    call("PUT", "/topics/kakao", topic={"description": "Kakao's", "messageRetentionDuration": "86400s"})
    export = {"bucket": "lake", "exportIntervalMinutes": 10, "filePrefix": "web-", "fileSuffix": ".log"}
    for name, fields in {
        "puller": {"ackDeadlineSeconds": 600, "maxDeliveryAttempt": 5, "messageRetentionDuration": "43200s"},
        "pusher": {
            "pushConfig": {"pushEndpoint": recorder.hook("kakao"), "unwrapPayload": True, "writeMetadata": True}
        },
        "exporter": {"objectStorageConfig": export},
    }.items():
        call("PUT", f"/subscriptions/{name}", subscription={"topic": "kakao", **fields})
    call("POST", "/subscriptions/exporter/export/stop")
    call("POST", "/topics/kakao/publish", messages=[{"data": "b25l", "attributes": {"a": "b"}}, {"data": "dHdv"}])
    [leased] = call("POST", "/subscriptions/puller/pull", maxMessages=1)["receivedMessages"]
    recorder.held["kakao ack id"] = leased["ackId"]


def kurrent(recorder: Recorder) -> None:
    settings = {"messageTimeoutMilliseconds": 86_400_000, "maxRetryCount": 3, "namedConsumerStrategy": "Pinned"}
    recorder.call("PUT", GROUP, BASIC, json=settings)
    ids = [f"abcdef00-0000-4000-8000-{n:012}" for n in range(3)]
    events = [{"eventId": one, "eventType": "Placed", "data": {"n": 1}, "metadata": {"by": "ada"}} for one in ids]
    headers = BASIC | {"Content-Type": "application/vnd.kurrent.events+json"}
    recorder.call("POST", "/streams/kurrent", headers, json=events)
    recorder.call("GET", f"{GROUP}/2", BASIC | {"Accept": "application/vnd.kurrent.competingatom+json"})
    recorder.call("POST", f"{GROUP}/nack/{ids[0]}?action=Park", BASIC)


def dsps_rules(webhook: str | None = None) -> str:
    tokens = {"issuers": ["shop"], "keys": [{"algorithm": "HS256", "secret": JWT_SECRET}]}
    webhooks = [{"url": webhook, "method": "POST"}] if webhook else []
    return json.dumps([{"pattern": "dsps", "jwt": tokens, "webhooks": webhooks}])


def dsps(recorder: Recorder) -> None:
    for name in ("good", "revoked"):
        token = jwt.JWT(header={"alg": "HS256"}, claims={"iss": "shop", "jti": name})
        token.make_signed_token(jwk.JWK.from_password(JWT_SECRET))
        recorder.held[f"{name} jwt"] = token.serialize()
    recorder.call("PUT", f"/admin/jwt/revoke?jti=revoked&exp={2**33}")
    login = {"Authorization": f"Bearer {recorder.held['good jwt']}"}
    recorder.call("PUT", POLLER, login)
    for name in ("one", "two"):
        recorder.call("PUT", f"/channel/dsps/message/{name}", login, json={"name": name})
    recorder.held["dsps ack handle"] = recorder.call("GET", f"{POLLER}?max=1", login)["ackHandle"]


def ringcentral(recorder: Recorder) -> None:
    grant = {"grant_type": "urn:ietf:params:oauth:grant-type:jwt-bearer", "assertion": ADMIN_KEY}
    tokens = recorder.held["ringcentral tokens"] = recorder.call("POST", "/restapi/oauth/token", BASIC, data=grant)
    user = {"Authorization": f"Bearer {tokens['access_token']}"}
    messages = "/restapi/v1.0/account/~/extension/~/message-store?type=SMS"
    hook = {"transportType": "WebHook", "address": recorder.hook("ringcentral"), "verificationToken": "ours"}
    for filters, mode in (
        ([messages, f"{RINGCENTRAL}/~?threshold=60&interval=15"], hook),
        (["/restapi/v1.0/account/~/presence"], {"transportType": "PubNub"}),
    ):
        recorder.call("POST", RINGCENTRAL, user, json={"eventFilters": filters, "deliveryMode": mode})

    path = "/ws?access_token=" + recorder.call("POST", "/restapi/oauth/wstoken", user)["ws_access_token"]
    with connect(f"ws://{recorder.server.address}{path}", proxy=None) as socket:
        details = json.loads(socket.recv(30))
        request = {"type": "ClientRequest", "messageId": "1", "method": "POST", "path": RINGCENTRAL}
        socket.send(json.dumps([request, {"eventFilters": [messages], "deliveryMode": {"transportType": "WebSocket"}}]))
        assert json.loads(socket.recv(30))[0]["status"] == 200
    recorder.held["ringcentral socket"] = f"{path}&wsc={details[0]['wsc']['token']}"
    recorder.server.publish("ringcentral", {"type": "SMS"}, type="/restapi/v1.0/account/1/extension/1/message-store")


def read(recorder: Recorder) -> None:
    for path in (SMN_TOPIC, f"{SMN_TOPIC}/attributes", f"{SMN_TOPIC}/subscriptions", f"{SMN}/message_template"):
        recorder.read(path, SMN_LOGIN)
    recorder.read(SMN_TAGS, SMN_BY_NAME)
    recorder.read(recorder.held.pop("smn certificate"), {})
    for path in ("/topics/kakao", "/subscriptions"):
        recorder.read(KAKAO + path, KAKAO_LOGIN)
    recorder.read(f"{GROUP}/info", BASIC | {"Accept": "application/json"})
    for path in ("/streams/kurrent", "/subscriptions/viewparkedmessages/kurrent/workers/head/backward/10"):
        recorder.read(f"{path}?embed=body", BASIC | {"Accept": "application/vnd.kurrent.atom+json"})
    recorder.read(RINGCENTRAL, {"Authorization": f"Bearer {recorder.held['ringcentral tokens']['access_token']}"})
