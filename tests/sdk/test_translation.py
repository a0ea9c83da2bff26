"""The official OpenAI SDK in front of a scripted Anthropic provider."""

import datetime
import json
from typing import Literal

import anthropic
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


def test_a_schema_is_adapted_as_anthropics_sdk_adapts_it(client, provider):
    class Stop(pydantic.BaseModel):
        kind: Literal["port", "city"]
        code: str = pydantic.Field(pattern="^[A-Z]{3}$", description="Its code")
        day: datetime.date | None

    class Trip(pydantic.BaseModel):
        seats: int = pydantic.Field(ge=1, le=9)
        stops: list[Stop] = pydantic.Field(min_length=2)
        site: pydantic.HttpUrl

    schema = Trip.model_json_schema()
    wanted = {"type": "json_schema", "json_schema": {"name": "trip", "schema": schema}}
    tool = {"type": "function", "function": {"name": "f", "strict": True, "parameters": schema}}
    provider.script = anthropic_stream()
    stream = client.chat.completions.create(**ASK, response_format=wanted, tools=[tool], stream=True)
    assert "moved into descriptions" in stream.response.headers["x-promptgate-warning"]
    sent = json.loads(provider.seen[0][1])
    assert sent["output_config"]["format"]["schema"] == anthropic.transform_schema(schema)
    assert sent["tools"][0]["input_schema"] == anthropic.transform_schema(schema)


def test_a_responses_client_keeps_interleaved_thinking_in_place(client, provider):
    first, second = ({"type": "thinking", "thinking": "Hm.", "signature": name} for name in "ab")
    used = {"type": "tool_use", "id": "t", "name": "f", "input": {}}
    blocks = [
        first,
        {"type": "text", "text": "So."},
        {"type": "redacted_thinking", "data": "d"},
        second,
        used,
    ]
    provider.script = anthropic_stream(*(event for pair in enumerate(blocks) for event in block(*pair)))
    with client.responses.stream(model=ASK["model"], input="Hi") as stream:
        output = stream.get_final_response().output
    result = {"type": "function_call_output", "call_id": "t", "output": "R"}
    again = client.responses.create(
        model=ASK["model"], input=[*ASK["messages"], *output, result], stream=True
    )
    assert "x-promptgate-warning" not in again.response.headers
    assert json.loads(provider.seen[1][1])["messages"][1]["content"] == blocks
