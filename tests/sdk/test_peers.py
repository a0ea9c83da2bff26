"""Other products' prompt clients, from their own packages, with only the URL and the key changed."""

import logging
import os

os.environ.update(LANGSMITH_TRACING="false", WAXELL_OBSERVE="false", LANGWATCH_SKIP_OTEL_SETUP="true")

import langfuse
import langwatch
import phoenix.client
import pytest
import waxell_observe
from langchain_openai import ChatOpenAI

from conftest import ADMIN_KEY, ROOT

CHAT = [
    {"role": "system", "content": "@@@prompt:greet|production@@@"},
    {"type": "placeholder", "name": "history"},
    {"role": "user", "content": [{"type": "text", "text": "{{question}}"}]},
]


@pytest.fixture
def second(gateway):
    """A version of `greet` that is the latest, and is not in production."""
    config = {"model": "echo", "temperature": 0.5, "maxTokens": 9, "team": "shop"}
    return gateway.api("POST", "/prompts/greet/versions", {"content": "Nod to {{user}}.", "config": config})


def connect(gateway, key=ADMIN_KEY, **options):
    # The SDK keeps one client for each public key.
    public_key = f"pk-{os.urandom(8).hex()}"
    options = {"tracing_enabled": False, **options}
    return langfuse.Langfuse(public_key=public_key, secret_key=key, base_url=gateway.url, **options)


def test_langfuse_gets_production_unless_told(gateway, second):
    gateway.api("POST", "/prompts", {"name": "shop/chat", "content": CHAT, "labels": ["production"]})
    client = connect(gateway)
    assert client.auth_check()
    assert client.get_prompt("greet").compile(user="Ada") == "Greet Ada 🙂"
    assert client.get_prompt("greet", label="latest").config["team"] == "shop"
    assert client.get_prompt("greet", version=2).labels == ["latest"]
    history = [{"role": "user", "content": "Earlier"}]
    messages = client.get_prompt("shop/chat", type="chat").compile(
        user="Ada", question="Why?", history=history
    )
    assert [message["content"] for message in messages] == ["Greet Ada 🙂", "Earlier", "Why?"]
    assert client.api.prompts.get("shop/chat", resolve=False).prompt[0].content == CHAT[0]["content"]
    with pytest.raises(Exception, match="no label 'staging'"):
        client.get_prompt("greet", label="staging", max_retries=0)
    with pytest.raises(Exception, match="does not know that key"):
        connect(gateway, "sk-lf-wrong").get_prompt("greet", max_retries=0)


def test_langfuse_creates_labels_lists_and_deletes(gateway):
    client = connect(gateway)
    client.create_prompt(name="shop/faq", prompt="One", labels=["production"], tags=["t"], config={"a": 1})
    again = [client.create_prompt(name="shop/faq", prompt="Two", commit_message="Why") for _ in range(2)]
    assert [(own.version, own.tags, own.config) for own in again] == [(2, ["t"], {}), (3, ["t"], {})]
    client.create_prompt(name="chat", type="chat", prompt=CHAT[:2])
    assert gateway.api("GET", "/prompts/chat/versions/1")["content"] == CHAT[:2]

    client.update_prompt(name="shop/faq", version=2, new_labels=["production", "staging"])
    assert client.get_prompt("shop/faq", cache_ttl_seconds=0).version == 2
    page = client.api.prompts.list(limit=2, page=2)
    assert ([own.name for own in page.data], page.meta.total_items) == (["shop/faq"], 3)
    assert [own.versions for own in client.api.prompts.list(label="staging", tag="t").data] == [[2]]

    with pytest.raises(Exception, match="no parameter at all"):
        client.api.prompts.delete("shop/faq", label="")
    client.api.prompts.delete("shop/faq", label="staging")
    assert client.api.prompts.list(name="shop/faq").data[0].versions == [1, 3]
    client.api.prompts.delete("shop/faq")
    assert client.api.prompts.list(name="shop/faq").data == []


def test_langfuse_creates_in_its_own_project_only(gateway):
    owner = gateway.api("POST", "/keys", {"name": "owner", "role": "admin", "project": "other"})["key"]
    shared = {"name": "shared", "content": "Theirs", "scope": "organization", "labels": ["production"]}
    gateway.api("POST", "/prompts", shared, key=owner)
    assert connect(gateway).create_prompt(name="shared", prompt="Ours", labels=["production"]).version == 1
    assert connect(gateway, owner).get_prompt("shared").prompt == "Theirs"


def test_langfuse_is_held_to_protection_and_roles(gateway, second):
    gateway.api("PUT", "/prompts/greet/labels/production/protection")
    client = connect(gateway)
    for change in [
        lambda: client.update_prompt(name="greet", version=2, new_labels=["staging", "production"]),
        lambda: client.create_prompt(name="greet", prompt="Three", labels=["production"]),
        lambda: client.api.prompts.delete("greet", version=1),
        lambda: client.api.prompts.delete("greet"),
    ]:
        with pytest.raises(Exception, match="protected"):
            change()
    app = connect(gateway, gateway.api("POST", "/keys", {"name": "app", "role": "app"})["key"])
    assert app.get_prompt("greet").version == 1
    with pytest.raises(Exception, match="role app"):
        app.create_prompt(name="new", prompt="New")
    assert gateway.api("GET", "/prompts/greet")["labels"] == [
        {"label": "production", "version": 1},
        {"label": "latest", "version": 2},
    ]


def test_langfuses_traces_are_taken_without_complaint(gateway, caplog):
    client = connect(gateway, tracing_enabled=True)
    with caplog.at_level(logging.WARNING):
        with client.start_as_current_observation(name="work") as span:
            span.score(name="good", value=1)
        client.shutdown()
    assert caplog.records == []


def test_phoenix(gateway, second, client):
    prompts = phoenix.client.Client(base_url=gateway.url, api_key=ADMIN_KEY).prompts
    latest = prompts.get(prompt_identifier="greet")
    assert latest.id == prompts.get(prompt_version_id=second["version_id"]).id == second["version_id"]
    request = latest.format(variables={"user": "Ada"})
    assert (request["temperature"], request["max_tokens"]) == (0.5, 9)
    assert client.chat.completions.create(**request).choices[0].message.content == "system: Nod to Ada."
    tagged = prompts.get(prompt_identifier="greet", tag="production").format(variables={"user": "Ada"})
    assert tagged["messages"] == [{"role": "system", "content": "Greet Ada 🙂"}]
    with pytest.raises(ValueError, match="not found"):
        prompts.get(prompt_identifier="missing")


def test_waxell(gateway, second):
    gateway.api("POST", "/prompts", {"name": "shop/faq", "content": "Answer."})
    client = waxell_observe.WaxellObserveClient(api_url=gateway.url, api_key=ADMIN_KEY)
    latest = client.get_prompt_sync(name="greet")
    assert (latest.compile(user="Ada"), latest.content_hash) == ("Nod to Ada.", second["content_hash"])
    assert client.get_prompt_sync(name="greet", label="production").version == 1
    assert client.get_prompt_sync(name="greet", label="production", version=2).version == 2
    assert client.get_prompt_sync(name="shop/faq").content == "Answer."
    with pytest.raises(Exception, match="missing"):
        client.get_prompt_sync(name="missing")


def test_langwatch(gateway, second):
    gateway.api("POST", "/prompts", {"name": "shop/chat", "content": CHAT})
    langwatch.setup(api_key=ADMIN_KEY, endpoint_url=gateway.url, skip_open_telemetry_setup=True)
    latest = langwatch.prompts.get("greet")
    assert (latest.compile(user="Ada").prompt, latest.model, latest.max_tokens) == ("Nod to Ada.", "echo", 9)
    assert langwatch.prompts.get("greet", tag="production").version == 1
    assert langwatch.prompts.get("greet", version_number=1).version == 1
    messages = (
        langwatch.prompts.get("shop/chat").compile(user="Ada", question="Why?", history="Earlier").messages
    )
    assert [message["content"] for message in messages] == ["Greet Ada 🙂", "Earlier", "Why?"]


def test_a_call_written_for_litellms_prompt_id(client, second):
    reply = client.chat.completions.create(
        model="echo",
        messages=[{"role": "user", "content": "Hi"}],
        extra_body={"prompt_id": "greet", "prompt_label": "production", "prompt_variables": {"user": "Ada"}},
    )
    assert reply.choices[0].message.content == "system: Greet Ada 🙂\nuser: Hi"


def test_the_langchain_recipe(gateway):
    recipe = (ROOT / "docs/reference/integrations.md").read_text()
    recipe = recipe.split("```python\n")[1].split("```")[0].replace("http://127.0.0.1:4400", gateway.url)
    names = {"KEY": ADMIN_KEY}
    exec(recipe, names)  # noqa: S102 (it is our own page)
    assert isinstance(names["model"], ChatOpenAI)
    assert names["reply"].content == "system: Greet Ada 🙂\nuser: Hi"
