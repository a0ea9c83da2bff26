"""Generated requests, valid and not, against the OpenAPI document. EXAMPLES and SEED make a longer run."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from conftest import ADMIN_KEY

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"


@pytest.fixture
def config(provider):
    # A generated webhook could name any host and port. This lets through only the test's own.
    return f"webhook_hosts = ['127.0.0.1:{provider.server_port}']"


def one_of_everything(gateway, client):
    key = gateway.api("POST", "/keys", {"name": "ed", "role": "editor"})
    prompt = {"name": "base", "content": "One {{x}}", "labels": ["live"], "config": {"model": "echo"}}
    prompt = gateway.api("POST", "/prompts", prompt)
    gateway.api("POST", "/prompts/base/versions", {"content": "Two", "tags": ["tried"]})
    gateway.api("POST", "/prompts", {"name": "parent", "content": "@@@prompt:base|live@@@"})
    event = gateway.api("PUT", "/prompts/base/labels/live", {"version": 2})
    # This also keeps the prompt from being deleted.
    gateway.api("PUT", "/prompts/base/labels/gate/protection")
    approval = gateway.api("PUT", "/prompts/base/labels/gate", {"version": 1}, key["key"])
    for text in ["@@@prompt:base@@@", "Unregistered"]:
        client.chat.completions.create(model="echo", messages=[{"role": "system", "content": text}])
    call = gateway.api("GET", "/calls")["data"][0]
    gateway.api("POST", "/datasets", {"name": "cases"})
    gateway.api("POST", "/datasets/cases/items", {"items": [{"variables": {"x": "1"}}]})
    gateway.api("POST", "/evaluators", {"name": "valid", "kind": "json"})
    experiment = {"prompt": "base", "versions": [1, 2], "dataset": "cases", "evaluators": ["valid"]}
    return {
        "dataset": "cases",
        "evaluator": "valid",
        "experiments id": gateway.api("POST", "/experiments", experiment)["id"],
        "prompt": prompt["id"],
        "version_id": prompt["version_id"],
        "version": "2",
        "label": "live",
        "tag": "tried",
        "format": "csv",
        "event": event["event_id"],
        "fingerprint": call["fingerprint"],
        "keys id": key["id"],
        "approvals id": approval["id"],
        "calls id": call["id"],
        "replays id": gateway.api("POST", "/replays", {"prompt": "base"})["id"],
    }


def test_no_request_gets_a_5xx_or_a_reply_outside_the_document(gateway, provider, client, tmp_path):
    provider.content_type = "application/json"
    provider.script = [json.dumps({"choices": [{"message": {"content": "{}"}}]})]
    known = one_of_everything(gateway, client)
    webhook = {"url": f"http://127.0.0.1:{provider.server_port}/", "events": ["key.*"]}
    known["webhooks id"] = gateway.api("POST", "/webhooks", webhook)["id"]
    command = [
        *[Path(sys.executable).parent / "schemathesis", "run", f"{gateway.url}/api/v1/openapi.json"],
        *["--header", f"Authorization: Bearer {ADMIN_KEY}", "--checks", CHECKS, "--max-redirects", "0"],
        *["--max-examples", os.environ.get("EXAMPLES", "10"), "--seed", os.environ.get("SEED", "4400")],
        *["--phases", "coverage,fuzzing", "--suppress-health-check", "all", "--generation-database", "none"],
    ]
    hooks = Path(__file__).parent / "schemathesis_hooks.py"
    environment = {"SCHEMATHESIS_HOOKS": str(hooks), "KNOWN_IDS": json.dumps(known), "HOME": str(tmp_path)}
    subprocess.run(command, env=environment, cwd=tmp_path, check=True, timeout=3000)
    assert len(gateway.api("GET", "/audit?subject=base")["data"]) > 30
