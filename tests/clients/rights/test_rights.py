import json
import re
from string import Template

import pytest
from kit import Receiver, Server

from . import routes
from .dialects import Request
from .table import APIS
from .world import CALLERS, SECRET, Cast, World


def route_of(api, row):
    return row.route.replace(" ", f" {api.prefix}", 1)


@pytest.fixture(scope="module")
def cast(tmp_path_factory):
    receiver = Receiver()
    providers = [f"{kind}+http://AC1:password@127.0.0.1:{receiver.port}" for kind in ("kannel", "twilio")]
    server = Server(
        tmp_path_factory.mktemp("belfry"),
        "--dev",
        sms_url=f"{providers[0]}?token=inbound,{providers[1]}",
        sms_from="+14155550100",
        trusted_proxies="127.0.0.1",
        **routes.LOGGING,
    )
    try:
        server.start()
        yield Cast(server, receiver)
    finally:
        server.kill()
        receiver.close()
    assert "panicked at" not in server.logs()


def test_every_route_has_a_row_and_every_row_a_route(cast):
    listed = {route_of(api, row) for api in APIS.values() for row in api.rows}
    served = routes.served(cast.server)
    assert served - listed == set(), "these routes need a row in table.py"
    assert listed - served == set()


def prepare(world, api, row):
    """Makes all that the row names. Gives its request, and what a success shows."""

    def fill(text):
        return Template(text).substitute(world)

    fill(f"$token $neighbour {row.needs}")
    method, path = route_of(api, row).split()
    path = re.sub(r"\{(.*?)\}", lambda name: (api.path | row.path)[name[1]], path)
    target = fill(f"{path}?{row.query}" if row.query else path)
    headers, body = json.loads(fill(json.dumps([row.headers, row.body])))
    return Request(method.replace("ANY", "GET"), target, headers, body, row.ends_session), fill(row.shows)


def only_reads(row):
    return row.route.startswith(("GET", "HEAD")) and not row.once


@pytest.fixture(scope="module")
def world_for(cast):
    """Making a world is most of a row's time, so rows that only read share one."""
    shared = {}

    def world_for(api, row):
        at_stake = row.at_stake or api.at_stake
        world = shared.get(at_stake) if only_reads(row) else None
        world = world or World(cast, at_stake)
        shared.clear()
        if only_reads(row):
            shared[at_stake] = world
        return world

    return world_for


ROWS = [
    pytest.param(api, row, id=f"{name}: {row.route}")
    for name, api in APIS.items()
    for row in sorted(api.rows, key=only_reads)
]


@pytest.mark.parametrize(("api", "row"), ROWS)
def test_each_caller_gets_what_the_manual_says(world_for, api, row):
    cells = dict(zip(CALLERS, row.policy.split(), strict=True))
    allowed = [caller for caller in CALLERS if cells[caller] == "ok"]
    writes = not only_reads(row)
    world = world_for(api, row)
    prepare(world, api, row)

    before, faults = world.state(writes), {}
    for caller in [caller for caller in CALLERS if caller not in allowed]:
        request, shown = prepare(world, api, row)
        reply = api.send(world, caller, request)
        expected = cells[caller].replace("own", f"{row.status // 100}..")
        if not re.fullmatch(expected, str(reply.status)) or SECRET in reply.text or (shown and shown in reply.text):
            faults[caller] = f"expected {cells[caller]}, got {reply.status}: {reply.text[-300:]}"
    unchanged = world.state(writes) == before

    for caller in allowed:
        if caller != allowed[0] and (row.once or row.route.startswith("DELETE")):
            world = world_for(api, row)
        request, shown = prepare(world, api, row)
        reply = api.send(world, caller, request)
        if reply.status != row.status or shown not in reply.text:
            faults[caller] = f"expected {row.status} {shown}, got {reply.status}: {reply.text[-300:]}"
    assert not faults
    assert unchanged, "a caller without the right changed something"
