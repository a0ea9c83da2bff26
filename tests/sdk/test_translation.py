"""The official OpenAI SDK in front of a scripted Anthropic provider."""

import json

import openai
import pydantic
import pytest

from conftest import OPENING, anthropic_stream, block

ASK = {"model": "claude/claude-haiku-4-5", "messages": [{"role": "user", "content": "Hi"}]}


@pytest.fixture
def config(provider):
    return (
        f"providers.claude = {{ kind = 'anthropic', base_url = 'http://127.0.0.1:{provider.server_port}' }}"
    )


def test_tool_calls_and_signed_reasoning_make_the_round_trip(client, provider):
    thinking = {"type": "thinking", "thinking": "Hm.", "signature": "sig"}
    first, second = ({"type": "tool_use", "id": name, "name": "f", "input": {}} for name in "ab")
    pieces = [{"type": "input_json_delta", "partial_json": piece} for piece in ('{"n"', ":1}")]
    provider.script = anthropic_stream(*block(0, thinking), *block(1, first, *pieces), *block(2, second))
    with client.chat.completions.stream(**ASK, stream_options={"include_usage": True}) as stream:
        completion = stream.get_final_completion()
    message = completion.choices[0].message
    assert [call.function.arguments for call in message.tool_calls] == ['{"n":1}', "{}"]
    assert completion.usage.total_tokens == 10

    results = [{"role": "tool", "tool_call_id": call.id, "content": "R"} for call in message.tool_calls]
    turns = [*ASK["messages"], message, *results]
    again = client.chat.completions.create(model=ASK["model"], messages=turns, stream=True)
    assert "x-promptgate-warning" not in again.response.headers
    sent = json.loads(provider.seen[1][1])["messages"]
    assert sent[1]["content"] == [thinking, {**first, "input": {"n": 1}}, second]
    assert [result["tool_use_id"] for result in sent[2]["content"]] == ["a", "b"]


def test_structured_output_is_parsed(client, provider):
    class City(pydantic.BaseModel):
        name: str

    content = [{"type": "text", "text": '{"name": "Oslo"}'}]
    provider.content_type = "application/json"
    provider.script = [json.dumps({**OPENING["message"], "content": content, "stop_reason": "end_turn"})]
    assert client.chat.completions.parse(**ASK, response_format=City).choices[0].message.parsed.name == "Oslo"
    assert json.loads(provider.seen[0][1])["output_config"]["format"]["schema"]["required"] == ["name"]


def test_refusals_are_the_sdks_own(gateway, client):
    with pytest.raises(openai.BadRequestError, match="`n`"):
        client.chat.completions.create(**ASK, n=2)
    key = gateway.api("POST", "/keys", {"name": "k", "role": "app", "limits": {"requests_per_minute": 1}})
    limited = client.with_options(api_key=key["key"])
    limited.chat.completions.create(model="echo", messages=[])
    with pytest.raises(openai.RateLimitError, match="1 requests a minute"):
        limited.chat.completions.create(model="echo", messages=[])


def test_leaving_a_stream_is_recorded_as_cancelled(gateway, client, provider):
    provider.script = [anthropic_stream()[0], 30]
    with client.chat.completions.create(**ASK, stream=True) as stream:
        next(stream)
    assert gateway.record(stream.response)["outcome"] == "cancelled"
