"""The official OpenAI SDK, unmodified."""

import json

import openai
import pytest

MESSAGES = [{"role": "system", "content": "@@@prompt:greet|production@@@"}, {"role": "user", "content": "Hi"}]
ADA = {"prompt_variables": {"user": "Ada"}}
EXPANDED = "system: Greet Ada 🙂\nuser: Hi"


def chunk(text):
    choice = {"index": 0, "delta": {"content": text}, "finish_reason": None}
    return f"data: {json.dumps({'id': 'c', 'object': 'chat.completion.chunk', 'choices': [choice]})}\n\n"


def test_a_label_move_changes_the_next_call_and_both_are_found(gateway, client):
    def ask():
        return client.chat.completions.with_raw_response.create(
            model="echo", messages=MESSAGES, extra_body=ADA
        )

    assert ask().parse().choices[0].message.content == EXPANDED
    second = gateway.api("POST", "/prompts/greet/versions", {"content": "Nod to {{user}}."})
    gateway.api("PUT", "/prompts/greet/labels/production", {"version": 2})
    reply = ask()
    assert reply.parse().choices[0].message.content == "system: Nod to Ada.\nuser: Hi"

    assert reply.headers["x-promptgate-prompt-hash"] == second["content_hash"]
    calls = gateway.api("GET", f"/calls?prompt_hash={second['content_hash']}")["data"]
    assert [call["id"] for call in calls] == [reply.headers["x-promptgate-call-id"]]
    assert [
        version["call_count"] for version in gateway.api("GET", "/prompts/greet/metrics")["versions"]
    ] == [1, 1]


@pytest.mark.parametrize("wants_usage", [False, True])
def test_a_chat_stream_accumulates(client, wants_usage):
    options = {"stream_options": {"include_usage": True}} if wants_usage else {}
    with client.chat.completions.stream(model="echo", messages=MESSAGES, extra_body=ADA, **options) as stream:
        completion = stream.get_final_completion()
    assert completion.choices[0].message.content == EXPANDED
    assert (completion.usage is not None) == wants_usage


def test_responses_take_openais_own_prompt_field(client):
    request = {"prompt": {"id": "greet", "version": "1", "variables": {"user": "Ada"}}, "input": "Hi"}
    assert client.responses.create(**request).output_text == EXPANDED
    with client.responses.stream(model="prompt:greet", input="Hi", extra_body=ADA) as stream:
        deltas = [event.delta for event in stream if event.type == "response.output_text.delta"]
        assert "".join(deltas) == stream.get_final_response().output_text == EXPANDED


def test_completions(client):
    request = {"model": "echo", "prompt": "@@@prompt:greet@@@", "extra_body": ADA}
    assert client.completions.create(**request).choices[0].text == "Greet Ada 🙂"
    assert (
        "".join(part.choices[0].text for part in client.completions.create(**request, stream=True))
        == "Greet Ada 🙂"
    )


def test_a_prompt_error_is_the_sdks_own_and_is_not_retried(gateway, client):
    with pytest.raises(openai.NotFoundError, match="Did you mean 'greet'") as raised:
        client.with_options(max_retries=2).chat.completions.create(model="prompt:great", messages=[])
    assert raised.value.code == "prompt_not_found"
    assert gateway.api("GET", "/usage")["totals"]["call_count"] == 1


@pytest.mark.parametrize("id_line", ["", "id: 1\n"])
def test_heartbeats_do_not_disturb_a_stream(client, provider, id_line):
    provider.script = [0.1, id_line + chunk("a"), 0.2, chunk("b"), 0.1, "data: [DONE]\n\n"]
    with client.chat.completions.with_streaming_response.create(model="m", messages=[], stream=True) as raw:
        assert ": keep-alive" in raw.text()
    stream = client.chat.completions.create(model="m", messages=[], stream=True)
    assert [part.choices[0].delta.content for part in stream] == ["a", "b"]


def test_a_stream_that_breaks_off_raises(client, provider):
    provider.script = [chunk("a"), 'data: {"cho']
    for stream in (
        client.chat.completions.create(model="m", messages=[], stream=True),
        client.responses.create(model="m", input="Hi", stream=True),
    ):
        next(stream)
        with pytest.raises(openai.APIError, match="incomplete"):
            next(stream)


def test_uploads_arrive_whole_with_the_callers_key(client, provider):
    provider.content_type, provider.script = "application/json", ['{"id": "file-1", "text": "Heard."}']
    data = bytes(range(256)) * 4000
    assert client.files.create(file=("batch.jsonl", data), purpose="batch").id == "file-1"
    assert (
        client.audio.transcriptions.create(file=("a.wav", data), model="upstream/whisper-1").text == "Heard."
    )
    for headers, body in provider.seen:
        assert data in body and headers["authorization"] == "Bearer sk-callers-key"
    assert b'name="model"\r\n\r\nwhisper-1\r\n' in provider.seen[1][1]
