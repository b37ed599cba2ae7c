"""The check can fail, in each way that it should."""

import pytest

from .inbox import Inbox
from .ledger import Ledger, Tally
from .messages import Message, members, payload
from .weather import Climate, Weather

FIRST, SECOND = (Message(number, "orders", "paid", payload(number, 3)) for number in range(2))


def ledger_with(*messages, **options):
    """`FIRST` has been published and has arrived. The others have only been published."""
    ledger = Ledger()
    inbox = Inbox("hook", "orders", "webhook", Weather(Climate(0), "", ""), ledger.arrived, id="sub", **options)
    ledger.inboxes.append(inbox)
    for message in (FIRST, *messages):
        ledger.sending(message)
        ledger.accepted.add(message)
        ledger.found_in_log(message.topic, f"msg_{message.number}", message.payload)
    inbox.take([FIRST.payload])
    return ledger, inbox


def test_repeats_are_counted_and_are_no_fault():
    ledger, inbox = ledger_with(SECOND)
    inbox.take([SECOND.payload] * 3)
    assert ledger.close({}) == {"webhook": Tally(owed=2, delivered=2, duplicated=2)}
    assert ledger.problems == []


@pytest.mark.parametrize("state", ["delivered", "filtered", "skipped", "waiting", "retrying", "expired", "lost", None])
def test_a_missing_message_is_lost_unless_the_stated_cause_can_be_true(state):
    ledger, inbox = ledger_with(SECOND)
    assert ledger.missing() == {SECOND: [inbox]}
    assert ledger.close({1: {"sub": state, "another": "dead"}})["webhook"].lost == 1
    assert ledger.problems == [f"msg_1 never came to hook (sub); the API says {state}"]


@pytest.mark.parametrize("state, ttl, newest", [("dead", None, False), ("expired", 1, False), ("lost", None, True)])
def test_a_stated_cause_explains_a_missing_message(state, ttl, newest):
    ledger, _ = ledger_with(Message(1, "orders", "paid", SECOND.payload, ttl), keeps_only_newest=newest)
    assert ledger.close({1: {"sub": state}})["webhook"].explained == {state: 1}
    assert ledger.problems == []


def test_changed_bytes_have_not_arrived():
    ledger, inbox = ledger_with(SECOND)
    inbox.take([SECOND.payload.replace("1.10", "1.1")])
    assert ledger.close({1: {"sub": "delivered"}})["webhook"].lost == 1
    assert "nobody published" in ledger.problems[0]


def test_a_message_that_the_filter_leaves_out_is_not_owed_and_may_not_come():
    ledger, inbox = ledger_with(Message(1, "orders", "refunded", SECOND.payload), only_type="paid")
    assert ledger.missing() == {}
    inbox.take([SECOND.payload])
    assert ledger.problems == ["hook got message 1, which is not for it"]


def test_an_unanswered_publish_is_owed_only_if_it_was_stored():
    ledger, inbox = ledger_with()
    ledger.sending(SECOND)
    assert ledger.missing() == {}
    ledger.found_in_log("orders", "msg_1", SECOND.payload)
    assert ledger.missing() == {SECOND: [inbox]}


def test_the_log_must_have_each_accepted_message_once():
    ledger, _ = ledger_with()
    ledger.found_in_log("orders", "msg_7", FIRST.payload)
    ledger.accepted.add(SECOND)
    assert ledger.close({})["webhook"].lost == 1
    assert ledger.problems[:2] == ["message 0 was stored twice", "message 1 is not in the log"]


def test_members_are_found_as_they_are_written():
    document = f'{{"items":[{{"data":{FIRST.payload}}},{{"data":"a \\"data\\": text"}}]}}'
    assert members(document, "data") == [FIRST.payload, 'a "data": text']
