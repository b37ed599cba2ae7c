from .audience import Audience
from .topology import COMMON, RARE


def served(kind, members):
    audience = Audience(20, in_flight=2)
    audience.expect(kind)
    for member in members:
        audience.arrived(member, 0)
    return audience


def test_a_missing_delivery_is_lost_whatever_else_is_repeated():
    audience = served(RARE, range(19))
    audience.epoch += 1
    audience.arrived(0, 0)
    assert audience.problems() == ["1 deliveries were lost"]


def test_filtered_members_are_owed_only_their_type():
    assert served(COMMON, {*range(20)} - {9, 19}).problems() == []
    assert "passed a filter" in served(COMMON, range(20)).problems()[0]


def test_each_kill_may_repeat_only_what_was_in_flight():
    audience = served(RARE, range(20))
    audience.epoch += 3
    for member in range(2):
        audience.arrived(member, 0)
    assert audience.problems() == []
    audience.arrived(2, 0)
    assert audience.problems() == ["kill 1 repeated 3 sends, with at most 2 in flight"]


def test_a_repeat_needs_a_kill():
    assert served(RARE, [*range(20), 0]).problems() == ["1 sends were repeated without a kill"]
