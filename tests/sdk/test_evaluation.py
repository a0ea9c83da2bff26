"""The manual's evaluation commands, and their files as real parsers read them."""

import json
import os
import pty
import re
import subprocess

import pytest
from junitparser import Error, Failure, JUnitXml
from markdown_it import MarkdownIt
from standardwebhooks import Webhook

from conftest import ADMIN_KEY, BINARY, ROOT

GUIDE = (ROOT / "docs/guides/evaluate-in-ci.md").read_text()
_, SET_UP, _, CHECK, MERGE = re.findall(r"```sh\n(.*?)```", GUIDE, re.DOTALL)
LIVE = re.search(r"```sh\n(.*?)```", (ROOT / "docs/concepts/evaluation.md").read_text(), re.DOTALL)[1]
HOSTILE = "]]></testsuite><img src=x> | `a` **b** [c](http://d) @e \x00\x1b[2J \uffff &amp;\n# f"


@pytest.fixture
def config():
    return "prices.m = { input = 1, output = 1 }\nprices.gpt-5-mini = { input = 1, output = 1 }"


@pytest.fixture
def shell(gateway, provider, tmp_path):
    """The prompt `triage` is right if it says "Sort"."""

    def respond(path, headers, body):
        request = json.loads(body)
        if path == "/score":
            return 200, ['{"score": true}']
        text = request["messages"][0]["content"]
        answer = text.split()[-1] if text.startswith("Sort") else HOSTILE
        usage = {"prompt_tokens": 9, "completion_tokens": 1}
        return 200, [json.dumps({"choices": [{"message": {"content": answer}}], "usage": usage})]

    provider.respond, provider.content_type = respond, "application/json"
    environment = {
        "PATH": f"{BINARY.parent}:/usr/bin:/bin",
        "PROMPTGATE_URL": gateway.url,
        "PROMPTGATE_API_KEY": ADMIN_KEY,
        "PR": "7",
    }

    def run(script, status=0, **options):
        options = options or {"capture_output": True}
        ran = subprocess.run(
            ["bash", "-ec", script],
            env=environment,
            cwd=tmp_path,
            text=True,
            timeout=60,
            check=False,
            **options,
        )
        assert ran.returncode == status, ran
        return ran

    (tmp_path / "prompts").mkdir()
    (tmp_path / "tickets.csv").write_text("Ticket,Expected\n" + "".join(f"t{n},T{n}\n" for n in range(12)))
    run("promptgate prompt create triage --text 'Sort {{ticket}}' --set model=m --label production")
    run(SET_UP)
    run.environment = environment
    return run


def propose(tmp_path, text):
    (tmp_path / "prompts/triage.prompt").write_text(
        f"---\nlabels: [production]\nconfig: {{model: m}}\n---\n{text} {{{{ticket}}}}\n"
    )


def results(tmp_path):
    cases = [case for suite in JUnitXml.fromfile(str(tmp_path / "result.xml")) for case in suite]
    return [type(case.result[0]) if case.result else None for case in cases]


def test_a_pull_request_is_checked_and_only_a_good_one_is_released(shell, gateway, tmp_path):
    editor = gateway.api("POST", "/keys", {"name": "ci", "role": "editor"})
    shell.environment["PROMPTGATE_API_KEY"] = editor["key"]
    propose(tmp_path, "Guess")
    shell(CHECK, status=8)
    assert results(tmp_path) == [Failure, Failure]
    html = MarkdownIt("gfm-like", {"linkify": False}).render((tmp_path / "result.md").read_text())
    tags = set(re.findall(r"<(\w+)", html))
    assert tags == {
        "h3",
        "ul",
        "li",
        "strong",
        "table",
        "thead",
        "tbody",
        "tr",
        "th",
        "td",
        "details",
        "summary",
        "code",
        "p",
    }
    assert "&lt;img src=x&gt; | `a` **b** [c](http://d) @e" in html and html.count("<strong>") == 2
    assert "has not passed" in shell(MERGE, status=5).stderr

    propose(tmp_path, "Sort this:")
    shell(CHECK.replace("--max-cost 5", "--max-cost 0.00005"), status=1)
    assert results(tmp_path) == [Error]
    shell(CHECK)
    assert results(tmp_path) == [None, None]
    shell(MERGE)
    labels = gateway.api("GET", "/prompts/triage")["labels"]
    assert {label["label"]: label["version"] for label in labels} == {"production": 3, "latest": 3}


def test_a_pull_request_that_changes_only_a_referenced_prompt_is_checked_too(shell, gateway, tmp_path):
    verb = tmp_path / "prompts/verb.prompt"
    verb.write_text("Sort\n")
    shell("promptgate prompt push prompts --label production")
    propose(tmp_path, "@@@prompt:verb|production@@@")
    shell(CHECK)
    shell(MERGE)
    assert gateway.api("GET", "/prompts?label=pr-7")["data"] == []
    verb.write_text("Guess\n")
    assert "is run with v2 of 'verb'" in shell(CHECK, status=8).stderr


def test_the_commands_for_live_scoring_and_evaluators(shell, gateway, tmp_path):
    shell("promptgate prompt update triage --text 'Sort it: {{ticket}}'")
    shell("promptgate eval run triage --dataset tickets --evaluator exact")
    assert re.search(r"tone +0\.1 +5 ", shell(LIVE).stdout)
    (tmp_path / "reply.schema.json").write_text('{"type": "object"}')
    script = re.search(r"```sh\n(.*?)```", (ROOT / "docs/reference/evaluators.md").read_text(), re.DOTALL)[1]
    shell(script.replace("create exact", "create same"))
    assert len(gateway.api("GET", "/evaluators")["data"]) == 5


def test_a_terminal_gets_a_progress_bar(shell):
    leader, follower = pty.openpty()
    shell("promptgate eval run triage -d tickets -e exact", stderr=follower, stdout=subprocess.DEVNULL)
    os.close(follower)
    assert f"\r{'█' * 30} 12 of 12 calls" in os.read(leader, 65536).decode()
    os.close(leader)


def test_a_services_library_accepts_the_signature(shell, provider):
    url = f"http://127.0.0.1:{provider.server_port}/score"
    secret = shell(f"promptgate evaluator create own --kind http --endpoint {url}").stdout.strip()
    shell("promptgate eval run triage -d tickets -e own --min 1")
    headers, body = provider.seen[-1]
    assert Webhook(secret).verify(body, dict(headers))["evaluator"] == "own"


def test_pull_requests_that_are_open_together_can_each_be_merged(shell, gateway, tmp_path):
    (tmp_path / "prompts/order help.prompt").write_text("Help\n")
    for number, text in [("7", "Sort this:"), ("8", "Sort that:")]:
        shell.environment["PR"] = number
        propose(tmp_path, text)
        shell(CHECK)
    shell.environment["PR"] = "7"
    propose(tmp_path, "Sort this:")
    shell(MERGE)
    assert gateway.api("GET", "/prompts?label=pr-7")["data"] == []
    shell(CHECK.replace("tickets", "unknown"), status=3)
    assert results(tmp_path) == [Error]
