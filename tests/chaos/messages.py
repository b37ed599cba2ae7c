"""The messages that are published, and how to extract them from other JSON without changing a byte."""

import json
from dataclasses import dataclass

_decoder = json.JSONDecoder()


@dataclass(frozen=True, slots=True)
class Message:
    number: int
    topic: str
    type: str
    payload: str
    ttl: float | None = None


def payload(number: int, padding: int) -> str:
    """JSON that would not survive being parsed and written again."""
    return f'{{"z":1.10,"n":{number}, "big":123456789012345678901234567890,"a":"größer \\"🔔\\" {"x" * padding}"}}'


def members(document: str, name: str) -> list[str]:
    """Each member `name` of compact JSON, at any depth: a string's text, or else the value as it is written."""
    key, found, end = f'"{name}":', [], 0
    while (start := document.find(key, end)) >= 0:
        start += len(key)
        value, end = _decoder.raw_decode(document, start)
        found.append(value if isinstance(value, str) else document[start:end])
    return found
