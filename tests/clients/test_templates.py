"""An operator's own wording and looks."""

from urllib.parse import parse_qs

import pytest
from kit import links
from kit.smtp import MailServer


@pytest.fixture
def mail():
    mail = MailServer()
    yield mail
    mail.close()


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text, encoding="utf-8-sig")
    return folder


def test_files_in_the_folder_replace_the_built_in_ones_and_the_rest_stay(start_server, mail, receiver, tmp_path):
    files = {
        "messages/confirm-subject.txt": "Bitte bestätigen: {{ topic }}\r\n",
        "messages/confirm-email.txt": "Hallo {{ endpoint }}!\n{{ link }}\n{% include '_gruss.txt' %}",
        "messages/confirm-email.html": '<a href="{{ link }}">{{ topic }}</a>',
        "messages/confirm-sms.txt": "{{ project }}: {{ link }}\n",
        "_gruss.txt": "Ihre Glocke",
        "links/style.css": "body { color: teal }",
        "links/confirm.html": '{% extends "links/layout.html" %}{% block content %}Ja zu {{ topic }}?{% endblock %}',
    }
    sms = {"sms_url": f"twilio+http://AC1:token@127.0.0.1:{receiver.port}", "sms_from": "Glocke"}
    server = start_server(**mail.settings, **sms, templates_dir=write(tmp_path, files))
    subscription = server.subscribe("<b>", "email", endpoint="ada@example.org")
    [message] = mail.wait()
    text = message.get_body(["plain"]).get_content()
    [link] = links(text)
    assert message["subject"] == "Bitte bestätigen: <b>"
    assert text.splitlines() == ["Hallo ada@example.org!", link, "Ihre Glocke"]
    assert message.get_body(["html"]).get_content().strip() == f'<a href="{link}">&lt;b&gt;</a>'

    page = server.visitor.request("GET", link).text
    assert "Ja zu &lt;b&gt;?" in page and "color: teal" in page
    page = server.visitor.request("POST", link, {"Accept": "text/html"}).text
    assert "You are subscribed" in page and "color: teal" in page
    server.wait_state(subscription, "active")

    server.subscribe("news", "sms", endpoint="+14155550100")
    [body] = parse_qs(receiver.wait()[0].body.decode())["Body"]
    assert body == f"default: {links(body)[0]}"


@pytest.mark.parametrize(
    ("name", "text", "complaint"),
    [
        ("messages/confirm-sms.txt", "{{ link }} {% if %}", "syntax error"),
        ("messages/confirm-sms.txt", "{{ link }} {{ topik }}", "undefined"),
        ("messages/confirm-sms.txt", "Welcome to {{ topic }}", "must show {{ link }}"),
        ("messages/confirm-text.txt", "{{ link }}", "is not a template that Belfry uses"),
    ],
)
def test_a_faulty_template_stops_the_start_and_is_named(start_server, tmp_path, name, text, complaint):
    with pytest.raises(AssertionError, match="did not start") as failure:
        start_server(templates_dir=write(tmp_path, {name: text}))
    assert name in str(failure.value) and complaint in str(failure.value)
