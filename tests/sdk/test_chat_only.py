"""Anthropic's SDK, OpenAI's Responses helpers and the Agents SDK, with a provider that has only Chat Completions."""

import json

import agents
import anthropic
import openai
import pydantic
import pytest
from openai.types.responses import ResponseStreamEvent

ASK = {"model": "local/m", "max_tokens": 99, "messages": [{"role": "user", "content": "Hi"}]}


@pytest.fixture
def config(provider):
    return f"providers.local = {{ endpoints = ['chat'], base_url = 'http://127.0.0.1:{provider.server_port}/v1' }}"


def chat_stream(*deltas, reason="stop"):
    choices = [{"delta": delta} for delta in deltas] + [{"delta": {}, "finish_reason": reason}]
    chunks = [{"model": "m", "choices": [choice]} for choice in choices]
    chunks.append({"choices": [], "usage": {"prompt_tokens": 7, "completion_tokens": 3}})
    return [f"data: {json.dumps(chunk)}\n\n" for chunk in chunks] + ["data: [DONE]\n\n"]


def call(index, arguments, name=None):
    function = {"name": name, "arguments": arguments}
    return {"tool_calls": [{"index": index, "id": name and f"call_{name}", "function": function}]}


BUSY = chat_stream(
    {"reasoning_content": "Hm."},
    {"content": "好"},
    {"content": "🙂"},
    call(0, '{"n"', "f"),
    call(1, "", "g"),
    call(0, ":1}"),
    reason="tool_calls",
)
SENT_BACK = {
    "role": "assistant",
    "content": "好🙂",
    "reasoning_content": "Hm.",
    "tool_calls": [
        {"id": "call_f", "type": "function", "function": {"name": "f", "arguments": '{"n":1}'}},
        {"id": "call_g", "type": "function", "function": {"name": "g", "arguments": "{}"}},
    ],
}


def test_anthropics_stream_helper_makes_the_round_trip(claude, provider):
    provider.script = BUSY
    with claude.messages.stream(**ASK) as stream:
        message = stream.get_final_message()
    assert [block.type for block in message.content] == ["thinking", "text", "tool_use", "tool_use"]
    assert (message.stop_reason, message.usage.input_tokens, message.usage.output_tokens) == (
        "tool_use",
        7,
        3,
    )
    turns = [*ASK["messages"], {"role": "assistant", "content": message.content}]
    again = claude.messages.create(**{**ASK, "messages": turns}, stream=True)
    assert "x-promptgate-warning" not in again.response.headers
    assert json.loads(provider.seen[1][1])["messages"][1] == SENT_BACK
    assert claude.messages.count_tokens(model="local/m", messages=turns).input_tokens > 0


def test_openais_stream_helper_makes_the_round_trip(client, provider):
    provider.script = BUSY
    with client.responses.stream(model="local/m", input="Hi") as stream:
        response = stream.get_final_response()
    assert (response.output_text, response.usage.total_tokens) == ("好🙂", 10)
    again = client.responses.create(model="local/m", input=[*ASK["messages"], *response.output], stream=True)
    assert "x-promptgate-warning" not in again.response.headers
    assert json.loads(provider.seen[1][1])["messages"][1] == SENT_BACK
    for event in again:
        pydantic.TypeAdapter(ResponseStreamEvent).validate_python(event.to_dict())


@pytest.mark.parametrize("end", [[], ['data: {"error": {"message": "Broken"}}\n\n']])
def test_both_sdks_raise_if_the_stream_fails(client, claude, provider, end):
    provider.script = BUSY[:2] + end
    with pytest.raises(anthropic.APIStatusError), claude.messages.stream(**ASK) as stream:
        stream.get_final_message()
    with pytest.raises(openai.APIError), client.responses.stream(model="local/m", input="Hi") as stream:
        stream.get_final_response()


def test_the_agents_sdk_runs_a_tool_and_parses_its_output(gateway, provider):
    class Weather(pydantic.BaseModel):
        sky: str

    @agents.function_tool
    def look(city: str) -> str:
        return f"rain in {city}"

    def respond(path, headers, body):
        last = json.loads(body)["messages"][-1]
        done = {"content": json.dumps({"sky": last["content"]})}
        message = done if last["role"] == "tool" else call(0, '{"city": "Oslo"}', "look")
        return 200, [json.dumps({"choices": [{"message": message}]})]

    provider.respond, provider.content_type = respond, "application/json"
    agents.set_tracing_disabled(True)
    model = agents.OpenAIResponsesModel(
        "local/m", openai.AsyncOpenAI(base_url=f"{gateway.url}/v1", api_key="k")
    )
    agent = agents.Agent(name="a", model=model, tools=[look], output_type=Weather)
    assert agents.Runner.run_sync(agent, "Sky?").final_output == Weather(sky="rain in Oslo")
