"""How to publish through each API. The messages of one call all have the same topic."""

import json
from base64 import b64encode
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from uuid import UUID

from .api import BASIC, BEARER, KAKAO, KAKAO_LOGIN, SMN_LOGIN, SMN_TOPIC, Api
from .messages import Message


@dataclass(frozen=True)
class Publisher:
    api: str
    send: Callable[[Api, list[Message]], Awaitable[None]]
    largest_batch: int
    # Whether the server deduplicates a repeat by its id. If not, a publish that got no answer is not retried.
    repeatable: bool
    has_types: bool = False
    has_ttl: bool = False


def _native_fields(message: Message) -> str:
    ttl = f',"ttl":{message.ttl}' if message.ttl else ""
    return f'{{"type":"{message.type}","idempotency_key":"{message.number}"{ttl},"data":{message.payload}}}'


async def native(api: Api, messages: list[Message]) -> None:
    await api.native("POST", f"/topics/{messages[0].topic}/messages", _native_fields(messages[0]))


async def native_batch(api: Api, messages: list[Message]) -> None:
    body = f'{{"messages":[{",".join(map(_native_fields, messages))}]}}'
    await api.native("POST", f"/topics/{messages[0].topic}/messages/batch", body)


async def smn(api: Api, messages: list[Message]) -> None:
    body = {"message": messages[0].payload, "time_to_live": "86400"}
    await api.text("POST", f"{SMN_TOPIC}{messages[0].topic}/publish", body, SMN_LOGIN)


async def kakao(api: Api, messages: list[Message]) -> None:
    body = {"messages": [{"data": b64encode(message.payload.encode()).decode()} for message in messages]}
    await api.text("POST", f"{KAKAO}/topics/{messages[0].topic}/publish", body, KAKAO_LOGIN)


async def kurrent(api: Api, messages: list[Message]) -> None:
    events = [
        f'{{"eventId":"{UUID(int=m.number + 1, version=4)}","eventType":{json.dumps(m.type)},"data":{m.payload}}}'
        for m in messages
    ]
    headers = BASIC | {"Content-Type": "application/vnd.kurrent.events+json"}
    await api.text("POST", f"/streams/{messages[0].topic}", f"[{','.join(events)}]", headers)


async def dsps(api: Api, messages: list[Message]) -> None:
    await api.text("PUT", f"/channel/{messages[0].topic}/message/m{messages[0].number}", messages[0].payload, BEARER)


PUBLISHERS = [
    Publisher("native", native, 1, repeatable=True, has_types=True, has_ttl=True),
    Publisher("native", native_batch, 20, repeatable=True, has_types=True, has_ttl=True),
    Publisher("SMN", smn, 1, repeatable=False),
    Publisher("KakaoCloud", kakao, 20, repeatable=False),
    Publisher("Kurrent", kurrent, 20, repeatable=True, has_types=True),
    Publisher("DSPS", dsps, 1, repeatable=True),
]
