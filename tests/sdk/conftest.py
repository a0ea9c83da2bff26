"""The real binary in front of a scripted provider, both on loopback."""

import json
import os
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import anthropic
import openai
import pytest

ROOT = Path(__file__).resolve().parents[2]
BINARY = ROOT / os.environ.get("PROMPTGATE", "target/debug/promptgate")
ADMIN_KEY = "pg-sdk-test-admin-key"
OPENING = {"type": "message_start", "message": {"id": "m", "content": [], "usage": {"input_tokens": 7}}}


def block(index, content, *deltas):
    return [
        {"type": "content_block_start", "index": index, "content_block": content},
        *({"type": "content_block_delta", "index": index, "delta": delta} for delta in deltas),
        {"type": "content_block_stop", "index": index},
    ]


def anthropic_stream(*blocks):
    end = {"type": "message_delta", "delta": {"stop_reason": "tool_use"}, "usage": {"output_tokens": 3}}
    events = [OPENING, *blocks, end, {"type": "message_stop"}]
    return [f"event: {event['type']}\ndata: {json.dumps(event)}\n\n" for event in events]


class Provider(BaseHTTPRequestHandler):
    """Streams `server.script`, in which a number is a pause in seconds, and then closes.

    A test may replace `server.respond`, which turns a path, headers and body into a status and a script.
    """

    def do_GET(self):
        self.do_POST()

    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        self.server.seen.append((self.headers, body))
        status, script = self.server.respond(self.path, self.headers, body)
        self.send_response(status)
        self.send_header("content-type", self.server.content_type)
        self.end_headers()
        for step in script:
            if isinstance(step, str):
                self.wfile.write(step.encode())
            else:
                time.sleep(step)

    def log_message(self, *args):
        pass


class Gateway:
    def __init__(self, url, banner):
        self.url, self.banner = url, banner

    def api(self, method, path, body=None, key=ADMIN_KEY):
        data = json.dumps(body).encode() if body else None
        request = urllib.request.Request(f"{self.url}/api/v1{path}", data, {"x-api-key": key}, method=method)
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=30) as reply:
            return json.load(reply)

    def record(self, response):
        for _ in range(3000):
            with suppress(urllib.error.HTTPError):
                return self.api("GET", f"/calls/{response.headers['x-promptgate-call-id']}")
            time.sleep(0.01)
        raise TimeoutError("the call was never recorded")


def run_in_shell(script, home, **environment):
    """As a user would, with the binary and this Python on the PATH. Returns standard output."""
    tools = [Path(sys.executable).parent, BINARY.parent, ROOT / "tests/node/node_modules/.bin"]
    path = ":".join([*map(str, tools), "/usr/local/bin:/usr/bin:/bin"])
    environment = {"HOME": str(home), "PATH": path, **environment}
    command = ["bash", "-ec", script]
    ran = subprocess.run(
        command, env=environment, cwd=home, capture_output=True, text=True, timeout=300, check=False
    )
    assert ran.returncode == 0, ran.stdout + ran.stderr
    return ran.stdout


@contextmanager
def serve(environment):
    environment = {**environment, "PROMPTGATE_LISTEN": "127.0.0.1:0"}
    with subprocess.Popen([BINARY, "serve"], env=environment, stdout=subprocess.PIPE, text=True) as process:
        try:
            banner = [process.stdout.readline()]
            while banner[-1] and "/api/v1/calls" not in banner[-1]:
                banner.append(process.stdout.readline())
            yield Gateway(banner[0].split()[-1], "".join(banner))
        finally:
            process.kill()


@pytest.fixture
def provider():
    with ThreadingHTTPServer(("127.0.0.1", 0), Provider) as server:
        server.seen, server.script, server.content_type = [], [], "text/event-stream"
        server.respond = lambda *request: (200, server.script)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def config():
    return "timeouts.heartbeat_seconds = 0.02"


@pytest.fixture
def gateway(provider, config, tmp_path):
    (tmp_path / "config.toml").write_text(config)
    environment = {
        "PROMPTGATE_ADMIN_KEY": ADMIN_KEY,
        "PROMPTGATE_CONFIG": str(tmp_path / "config.toml"),
        "PROMPTGATE_DATA_DIR": str(tmp_path),
        "PROMPTGATE_UPSTREAM": f"http://127.0.0.1:{provider.server_port}/v1",
    }
    with serve(environment) as gateway:
        prompt = {
            "name": "greet",
            "content": "Greet {{user}} 🙂",
            "labels": ["production"],
            "config": {"model": "echo"},
        }
        gateway.api("POST", "/prompts", prompt)
        yield gateway


@pytest.fixture
def unconfigured(tmp_path):
    """As a new user starts it: nothing but a home directory."""
    with serve({"HOME": str(tmp_path)}) as gateway:
        yield gateway


@pytest.fixture
def client(gateway):
    return openai.OpenAI(base_url=f"{gateway.url}/v1", api_key="sk-callers-key", max_retries=0, timeout=30)


@pytest.fixture
def claude(gateway):
    return anthropic.Anthropic(base_url=gateway.url, api_key=ADMIN_KEY, max_retries=0, timeout=30)
