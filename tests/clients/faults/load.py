import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from kit import eventually

PUBLISHERS = 4
MESSAGES_EACH = 2000


class Publishers:
    """Concurrent publishers that run until stopped, and record the accepted messages by position."""

    def __init__(self, server, topic):
        self.accepted, self.refusals = {}, []
        self._stopping, self._threads = threading.Event(), ThreadPoolExecutor(PUBLISHERS)
        self._runs = [self._threads.submit(self._run, server, topic, name) for name in range(PUBLISHERS)]

    def _run(self, server, topic, name):
        for number in range(MESSAGES_EACH):
            if self._stopping.is_set():
                return
            data = f"{name}-{number}".ljust(2000, ".")
            reply = server.request("POST", f"/topics/{topic}/messages", json={"data": data})
            if reply.status_code != 201:
                self.refusals.append(reply)
                self._stopping.wait(0.05)
            else:
                assert self.accepted.setdefault(reply.json()["position"], data) == data, "a position was given twice"

    def wait_for_more(self, count):
        goal = len(self.accepted) + count
        eventually(lambda: len(self.accepted) >= goal, f"{count} more publishes")

    def stop(self):
        self._stopping.set()
        self._threads.shutdown()
        for run in self._runs:
            run.result()


def log_of(server, topic):
    """The data of every message, by position."""
    log = {}
    while page := server.get(f"/topics/{topic}/messages?limit=1000&after={max(log, default=-1)}")["items"]:
        log |= {message["position"]: message["data"] for message in page}
    return log


def arrivals(receiver):
    """How often each position has been sent to the receiver."""
    return Counter(hit.json()["position"] for hit in list(receiver.hits))


def webhook(server, topic, receiver, **settings):
    """The path of a new webhook subscription that needs no confirmation."""
    made = server.subscribe(topic, "webhook", endpoint=receiver.url, skip_confirmation=True, **settings)
    return f"/subscriptions/{made['id']}"


def puller(server, topic, **settings):
    """The path of a new pull subscription."""
    return f"/subscriptions/{server.subscribe(topic, 'pull', name='worker', **settings)['id']}"
