"""Google's SDK, Azure's clients, and the Agents SDK's conversations."""

import asyncio
import json

import agents
import openai
import pytest
from google import genai

from conftest import ADMIN_KEY

GREETING = {"system_instruction": "@@@prompt:greet|production@@@"}


@pytest.fixture
def config(provider):
    url = f"http://127.0.0.1:{provider.server_port}/v1beta/openai"
    return f"providers.gemini.base_url = '{url}'\ntimeouts.heartbeat_seconds = 0.02"


def test_googles_sdk_streams_counts_and_raises(gateway, provider):
    options = {"base_url": gateway.url, "headers": {"x-promptgate-variables": '{"user": "Ada"}'}}
    google = genai.Client(api_key=ADMIN_KEY, http_options=options)
    chunk = {"candidates": [{"content": {"parts": [{"text": "Hi"}]}, "finishReason": "STOP"}]}
    provider.script = [0.1, f"data: {json.dumps(chunk)}\r\n\r\n"]
    stream = google.models.generate_content_stream(model="gemini-2.5-flash", contents="Hi", config=GREETING)
    assert [chunk.text for chunk in stream] == ["Hi"]
    headers, body = provider.seen[0]
    assert json.loads(body)["systemInstruction"]["parts"] == [{"text": "Greet Ada 🙂"}]
    assert "x-goog-api-key" not in headers

    assert "Greet Ada" in google.models.generate_content(model="echo", contents="Hi", config=GREETING).text
    assert google.models.count_tokens(model="echo", contents="Hi").total_tokens > 0
    with pytest.raises(genai.errors.ClientError, match="404 NOT_FOUND"):
        google.models.generate_content(model="echo", contents="@@@prompt:none@@@")
    provider.script = [f"data: {json.dumps({'candidates': [{'content': {'parts': [{'text': 'Hi'}]}}]})}\n\n"]
    with pytest.raises(genai.errors.ServerError, match="incomplete"):
        list(google.models.generate_content_stream(model="gemini-2.5-flash", contents="Hi"))


def test_azures_client_needs_only_its_endpoint_changed(gateway):
    azure = openai.AzureOpenAI(
        azure_endpoint=gateway.url, api_key=ADMIN_KEY, api_version="2025-04-01-preview"
    )
    for model, expected in [("echo", "user: Hi"), ("prompt:greet|production", "system: Greet")]:
        completion = azure.chat.completions.create(model=model, messages=[{"role": "user", "content": "Hi"}])
        assert completion.choices[0].message.content.startswith(expected)
    assert azure.responses.create(model="echo", input="Hi").output_text == "user: Hi"


def test_the_agents_sdk_keeps_its_session_in_a_conversation(gateway, provider):
    paths = []

    def respond(path, headers, body):
        paths.append(path.split("?")[0])
        return 200, [json.dumps({"id": "conv_1", "data": [], "has_more": False})]

    async def run():
        client = openai.AsyncOpenAI(base_url=f"{gateway.url}/v1", api_key="k")
        agent = agents.Agent(name="a", model=agents.OpenAIResponsesModel("echo", client))
        return await agents.Runner.run(
            agent, "Hi", session=agents.OpenAIConversationsSession(openai_client=client)
        )

    provider.respond, provider.content_type = respond, "application/json"
    agents.set_tracing_disabled(True)
    assert asyncio.run(run()).final_output == "user: Hi"
    assert set(paths) == {"/v1/conversations", "/v1/conversations/conv_1/items"}
