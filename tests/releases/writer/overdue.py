"""Work that was waiting when the server stopped, and has long been due when it starts again."""

from kit import eventually
from recorder import Recorder


def write_and_stop(recorder: Recorder) -> None:
    admin = recorder.server.with_token(recorder.held["overdue key"])
    admin.put("/topics/kept", {"retention": None})
    webhook = {"endpoint": recorder.hook("overdue-500"), "skip_confirmation": True, "retry_delays": [3600]}
    made = {
        "overdue retry": admin.subscribe("kept", "webhook", **webhook),
        "overdue request": admin.subscribe("kept", "webhook", endpoint=recorder.hook("unconfirmed-500")),
        "overdue lease": admin.subscribe("kept", "pull", name="leased", ack_deadline=3600),
        "overdue expiry": admin.subscribe("kept", "pull", name="brief", expires_in=3600),
        "overdue retention": admin.subscribe("brief", "pull", name="late"),
        "overdue event": admin.subscribe("belfry.events", "pull", name="alerts"),
    }
    recorder.held |= {name: {"id": one["id"]} for name, one in made.items()}
    for topic in ("kept", "brief"):
        admin.publish(topic, "from long ago")
    admin.post(f"/subscriptions/{made['overdue lease']['id']}/pull")
    eventually(lambda: admin.get(f"/subscriptions/{made['overdue retry']['id']}")["retrying"], "a retry")
    recorder.hit("unconfirmed-500")

    # An event stays in its table only until it reaches its topic, so publishing it is blocked for a moment.
    recorder.database.sql(recorder.database.BAR_MESSAGES)
    admin.subscribe("kept", "webhook", endpoint=recorder.hook("announced"), skip_confirmation=True)
    recorder.server.stop()
    recorder.database.sql(recorder.database.ADMIT_MESSAGES)
