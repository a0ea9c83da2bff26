"""The official Anthropic SDK, unmodified."""

import json

import anthropic
import pytest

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
