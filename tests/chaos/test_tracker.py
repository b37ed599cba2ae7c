"""The check can fail, in each way that it should."""

import pytest

from .inbox import Inbox
from .messages import Message, members, payload
from .receiver_faults import FaultControl, FaultInjector
from .tracker import Tally, Tracker

FIRST, SECOND = (Message(number, "orders", "paid", payload(number, 3)) for number in range(2))


def tracker_with(*messages, **options):
    """`FIRST` has been published and has arrived. The others have only been published."""
    tracker = Tracker()
    faults = FaultInjector(FaultControl(0), "", "")
    inbox = Inbox("hook", "orders", "webhook", faults, tracker.arrived, id="sub", **options)
    tracker.inboxes.append(inbox)
    for message in (FIRST, *messages):
        tracker.sending(message)
        tracker.accepted.add(message)
        tracker.found_in_log(message.topic, f"msg_{message.number}", message.payload)
    inbox.take([FIRST.payload])
    return tracker, inbox


def test_repeats_are_counted_and_are_no_fault():
    tracker, inbox = tracker_with(SECOND)
    inbox.take([SECOND.payload] * 3)
    assert tracker.close({}) == {"webhook": Tally(owed=2, delivered=2, duplicated=2)}
    assert tracker.problems == []


@pytest.mark.parametrize("state", ["delivered", "filtered", "skipped", "waiting", "retrying", "expired", "lost", None])
def test_a_missing_message_is_lost_unless_the_stated_cause_can_be_true(state):
    tracker, inbox = tracker_with(SECOND)
    assert tracker.missing() == {SECOND: [inbox]}
    assert tracker.close({1: {"sub": state, "another": "dead"}})["webhook"].lost == 1
    assert tracker.problems == [f"msg_1 never came to hook (sub); the API says {state}"]


@pytest.mark.parametrize("state, ttl, newest", [("dead", None, False), ("expired", 1, False), ("lost", None, True)])
def test_a_stated_cause_explains_a_missing_message(state, ttl, newest):
    tracker, _ = tracker_with(Message(1, "orders", "paid", SECOND.payload, ttl), keeps_only_newest=newest)
    assert tracker.close({1: {"sub": state}})["webhook"].explained == {state: 1}
    assert tracker.problems == []


def test_changed_bytes_have_not_arrived():
    tracker, inbox = tracker_with(SECOND)
    inbox.take([SECOND.payload.replace("1.10", "1.1")])
    assert tracker.close({1: {"sub": "delivered"}})["webhook"].lost == 1
    assert "nobody published" in tracker.problems[0]


def test_a_message_that_the_filter_leaves_out_is_not_owed_and_may_not_come():
    tracker, inbox = tracker_with(Message(1, "orders", "refunded", SECOND.payload), only_type="paid")
    assert tracker.missing() == {}
    inbox.take([SECOND.payload])
    assert tracker.problems == ["hook got message 1, which is not for it"]


def test_an_unanswered_publish_is_owed_only_if_it_was_stored():
    tracker, inbox = tracker_with()
    tracker.sending(SECOND)
    assert tracker.missing() == {}
    tracker.found_in_log("orders", "msg_1", SECOND.payload)
    assert tracker.missing() == {SECOND: [inbox]}


def test_the_log_must_have_each_accepted_message_once():
    tracker, _ = tracker_with()
    tracker.found_in_log("orders", "msg_7", FIRST.payload)
    tracker.accepted.add(SECOND)
    assert tracker.close({})["webhook"].lost == 1
    assert tracker.problems[:2] == ["message 0 was stored twice", "message 1 is not in the log"]


def test_members_are_found_as_they_are_written():
    document = f'{{"items":[{{"data":{FIRST.payload}}},{{"data":"a \\"data\\": text"}}]}}'
    assert members(document, "data") == [FIRST.payload, 'a "data": text']
