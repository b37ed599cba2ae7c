"""What the server prints, the README's quick start, the example receivers and the alert rules, as written."""

import json
import re
import shlex
import shutil
import socket
import subprocess
import sys

import pytest
import requests
from kit import ADMIN_KEY, eventually
from kit.newcomer import Terminal, environment, printed_commands, run_main_job
from kit.server import BINARY, CHECKOUT


def test_the_commands_that_dev_mode_prints_reach_all_four_transports(tmp_path):
    # As after `cargo run`, the binary is not on the PATH.
    env = environment()
    with Terminal(f"{shlex.quote(str(BINARY))} serve --dev", tmp_path, env) as server:
        run_main_job(server, printed_commands(server), tmp_path, env)


def test_the_quick_start_of_the_readme(tmp_path):
    start, test, job, by_curl = re.findall(r"```sh\n(.*?)```", (CHECKOUT / "README.md").read_text(), re.DOTALL)[:4]
    assert (start, test) == ("cargo run -- serve --dev\n", "scripts/test\n")
    # The binary is built already. As after `cargo run`, it is not on the PATH.
    env = environment()
    with Terminal(start.replace("cargo run --", shlex.quote(str(BINARY))), tmp_path, env) as server:
        export = "\n".join(line for line in printed_commands(server) if line.startswith("export"))
        run_main_job(server, [export, job], tmp_path, env)
        with Terminal(f"{export}\n{by_curl}", tmp_path, env) as user:
            user.shows('"position":1')
        server.shows("Email to ada@example.org[^└]*Order 7 is paid")


@pytest.mark.parametrize(("program", "file"), [(sys.executable, "receiver.py"), (shutil.which("node"), "receiver.mjs")])
def test_an_example_receiver_confirms_verifies_and_decrypts(server, tmp_path, program, file):
    example = CHECKOUT / "examples/receivers" / file
    env = environment(BINARY.parent) | {"BELFRY_URL": server.url, "BELFRY_KEY": ADMIN_KEY}
    with socket.socket() as reservation:
        reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        reservation.bind(("127.0.0.1", 0))
        port = str(reservation.getsockname()[1])
        subscribe = re.search("belfry subscribe .*", example.read_text())[0].replace("8000", port)
        shown = subprocess.run(subscribe.split(), env=env, capture_output=True, text=True, check=True).stdout
        fields = dict(line.split(None, 1) for line in shown.splitlines())
        env |= {"PORT": port, "SIGNING_SECRET": fields["signing_secret"], "ENCRYPTION_KEY": fields["encryption_key"]}

        with Terminal(shlex.join([program, str(example)]), tmp_path, env) as receiver:
            receiver.shows("Listening")
            server.wait_state(fields, "active")
            assert requests.post(fields["endpoint"], json={"id": "unsigned"}, timeout=60).status_code == 401
            message = server.publish("orders", {"note": "größer 🔔"}, type="order.paid")
            assert json.loads(receiver.shows(f"{message['id']} order.paid (.*?)\n")[1]) == {"note": "größer 🔔"}
            assert "unsigned" not in receiver.text()


def test_the_alert_rules_name_only_metrics_that_exist(start_server, receiver):
    # Counters with labels appear at their first count, so there is a fault of each kind.
    receiver.answer = lambda hit: (401, {}, b'{"code": 20003}')
    server = start_server(sms_url=f"twilio+http://AC1:token@127.0.0.1:{receiver.port}", sms_from="Belfry")
    for transport, endpoint in (("webhook", receiver.url), ("sms", "+14155550100")):
        server.subscribe("news", transport, endpoint=endpoint, skip_confirmation=True, retry_delays=[])
    server.publish("news", "hello")

    rules = (CHECKOUT / "deploy/alerts.yml").read_text()
    names = set(re.findall(r"\bbelfry_\w+", rules))
    assert len(names) >= 7

    def all_exposed():
        metrics = server.request("GET", f"{server.url}/metrics").text
        return all(re.search(rf"^{name}[ {{]", metrics, re.MULTILINE) for name in names)

    eventually(all_exposed, f"the metrics {names}")
