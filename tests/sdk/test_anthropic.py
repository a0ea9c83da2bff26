"""The official Anthropic SDK, unmodified."""

import json

import anthropic
import pytest

from conftest import anthropic_stream, block

REQUEST = {
    "model": "echo",
    "max_tokens": 100,
    "system": "@@@prompt:greet|production@@@",
    "messages": [{"role": "user", "content": "Hi"}],
    "extra_body": {"prompt_variables": {"user": "Ada"}},
}
EXPANDED = "system: Greet Ada 🙂\nuser: Hi"


def test_a_message_streamed_and_not(claude):
    assert claude.messages.create(**REQUEST).content[0].text == EXPANDED
    with claude.messages.stream(**REQUEST) as stream:
        assert stream.get_final_text() == EXPANDED


def test_a_prompt_error_is_the_sdks_own(claude):
    with pytest.raises(anthropic.NotFoundError, match="no label 'staging'"):
        claude.messages.create(**{**REQUEST, "system": "@@@prompt:greet|staging@@@"})


def test_a_stream_that_breaks_off_after_heartbeats_raises(claude, provider):
    start = {"type": "message_start", "message": {"id": "m", "content": [], "usage": {"input_tokens": 1}}}
    provider.script = [0.1, f"event: message_start\ndata: {json.dumps(start)}\n\n", 0.1]
    stream = claude.messages.create(**{**REQUEST, "model": "m"}, stream=True)
    assert next(stream).type == "message_start"
    with pytest.raises(anthropic.APIStatusError, match="incomplete"):
        next(stream)
    assert "pg-" not in str(provider.seen[0][0])


def test_a_streamed_tool_call_accumulates(claude, provider):
    call = {"type": "tool_use", "id": "a", "name": "f", "input": {}}
    pieces = [{"type": "input_json_delta", "partial_json": piece} for piece in ('{"n"', ":1}")]
    provider.script = anthropic_stream(*block(0, call, *pieces))
    with claude.messages.stream(**{**REQUEST, "model": "m"}) as stream:
        assert stream.get_final_message().content[0].input == {"n": 1}


def test_leaving_a_stream_is_recorded_as_cancelled(gateway, claude, provider):
    provider.script = [anthropic_stream()[0], 30]
    with claude.messages.create(**{**REQUEST, "model": "m"}, stream=True) as stream:
        next(stream)
    assert gateway.record(stream.response)["outcome"] == "cancelled"


def test_a_spent_budget_is_a_rate_limit_error(gateway, claude):
    key = gateway.api("POST", "/keys", {"name": "k", "role": "app", "limits": {"monthly_budget": 0}})["key"]
    with pytest.raises(anthropic.RateLimitError, match="monthly budget"):
        claude.with_options(api_key=key, max_retries=2).messages.create(**REQUEST)
    assert gateway.api("GET", "/usage")["totals"]["call_count"] == 1
