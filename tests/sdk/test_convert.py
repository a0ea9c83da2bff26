"""Converted prompts, and Jinja itself, give what each tool's own renderer gives."""

import json
import subprocess

import jinja2
import prompty
import pytest
from langchain_core.load import dumps
from langchain_core.messages import AIMessage, SystemMessage, ToolMessage, convert_to_openai_messages
from langchain_core.prompts import (
    ChatPromptTemplate,
    FewShotPromptTemplate,
    MessagesPlaceholder,
    PromptTemplate,
)
from langchain_openai import ChatOpenAI
from prompty.providers.openai.executor import _output_schema_to_wire

from conftest import ADMIN_KEY, BINARY

VALUES = {
    "name": "Zoë <\"&'> {{x}} {y}",
    "名前": "x",
    "price": 3.14159,
    "count": 0,
    "flag": False,
    "nothing": None,
    "tags": ["a", "b c"],
    "docs": [
        {"title": "one", "text": "First.\nLine", "score": 2},
        {"title": "two", "text": "Second", "score": 1},
    ],
    "user": {"name": "Ada", "age": 36},
    "link": "https://example.com/a.png",
    "history": [{"role": "user", "content": "Hi"}, {"role": "assistant", "content": "Hello"}],
}


@pytest.fixture
def converted(gateway, tmp_path):
    """Converts and pushes a file, and fills it in."""

    def convert(path):
        environment = {
            "PROMPTGATE_ADMIN_KEY": ADMIN_KEY,
            "PROMPTGATE_URL": gateway.url,
            "HOME": str(tmp_path),
        }
        for command in [["convert", path, "--out", tmp_path / "out"], ["push", tmp_path / "out"]]:
            subprocess.run([BINARY, "prompt", *command], env=environment, check=True)
        return gateway.api("POST", "/prompts/p/compile", {"variables": VALUES})

    return convert


def test_jinja_prints_what_jinja2_prints(gateway):
    sources = [
        "{{ name }} {{ price }} {{ count }} {{ flag }} {{ nothing }} {{ tags }} {{ user }} {{ gone }}\n",
        "{% for d in docs if d.score > 1 %}{{ loop.index }}/{{ loop.length }} {{ d.text|indent(2) }}{% endfor %}",
        "{% for k, v in user.items() -%}\n  {{ k }}={{ v }}{{ ', ' if not loop.last }}\n{%- endfor %}",
        "{{ docs|map(attribute='title')|join(', ') }} {{ docs|selectattr('score', 'eq', 1)|list|length }}",
        "{{ (docs|sort(attribute='score')|first).title|title }} {{ tags[::-1] }} {{ tags + [1] }} {{ name[:3] }}",
        "{% for score, group in docs|groupby('score') %}{{ score }}:{{ group|length }} {% endfor %}",
        (
            "{% set ns = namespace(all=[]) %}{% for d in docs %}{% set ns.all = ns.all + [d.title] %}{% endfor %}"
            "{{ ns.all }}"
        ),
        (
            "{% macro item(x, mark='-') %}{{ mark }} {{ x }}{{ caller() if caller }}{% endmacro %}"
            "{{ item(1) }}{% call item(2, mark='*') %}!{% endcall %}"
        ),
        "{{ '%.2f %s'|format(price, count) }} {{ price|round(1) }} {{ 7 // 2 }} {{ 7 / 2 }} {{ '-' * 3 }}",
        "{{ name|e }} {{ name|wordcount }} {{ 'one two three four five six'|truncate(12) }} {{ name|urlencode }}",
        "{{ ' a '.strip().upper() }} {{ 'a,b'.split(',') }} {{ user.get('x', 1) }} {{ name.startswith('Z') }}",
        "{{ {'a': tags, 'b': nothing}|tojson }} {{ {'a': [], 'b': [1]}|tojson(indent=2) }}",
        "{% raw %}{{ kept }}{% endraw %}{# gone #}{% filter upper %}{{ user.name }}{% endfilter %}",
        "{% for d in docs %}{% for t in tags %}{{ loop.cycle('x', 'y') }}{{ t }}{% endfor %}{% endfor %}",
        "{{ 名前 }} {{ '%.2f' % price }} {{ '%s-%s' % (count, flag) }} {{ count|default('no', boolean=true) }}",
        "{{ gone|default(none) }} {{ nothing|default('x') }} {{ nothing|d('x', true) }} {{ gone|default }}",
        "{% with n = tags|length %}{{ n > 1 and 'a' in tags and 0 <= count < 1 }}{% endwith %}",
    ]
    for index, source in enumerate(sources):
        gateway.api("POST", "/prompts", {"name": f"p{index}", "content": source, "template_format": "jinja"})
        ours = gateway.api("POST", f"/prompts/p{index}/compile", {"variables": VALUES})["content"]
        assert ours == jinja2.Template(source, keep_trailing_newline=True).render(VALUES), source


def template(text, kind="f-string", **more):
    return PromptTemplate.from_template(text, template_format=kind, **more)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("extension", ["json", "yaml"])
@pytest.mark.parametrize(
    "prompt",
    [
        template('Hi {name}: {{"a": {{"b": {count}}}}} {{{flag}}} {{{{x}}}} {{% no %}} {price:.2f} {tags}\n'),
        template("No variables, and {{{{braces}}}}."),
        template("{% for d in docs %}{{ d['title'] }}\n{% endfor %}{{ name }}\n", "jinja2"),
        template(
            "{{name}} {{{name}}} {{count}} {{nothing}}\n{{#docs}}\n  - {{title}} for {{user.name}}\n{{/docs}}\n"
            "{{#user}}{{age}}{{/user}}{{^flag}}no{{/flag}}{{#tags}}[{{.}}]{{/tags}}{{! gone }}",
            "mustache",
        ),
        FewShotPromptTemplate(
            examples=[{"a": "big", "b": "small"}, {"a": "{{up}}", "b": 2}],
            example_prompt=template("{a} -> {b}"),
            prefix="Opposites for {name}:",
            suffix="{link} ->",
            input_variables=["name", "link"],
        ),
    ],
)
def test_a_saved_langchain_prompt(converted, tmp_path, prompt, extension):
    prompt.save(tmp_path / f"p.{extension}")
    assert converted(tmp_path / f"p.{extension}")["content"] == prompt.format(**VALUES)


def test_a_langchain_chain(converted, tmp_path):
    picture = [{"type": "text", "text": "See {name}"}, {"type": "image_url", "image_url": {"url": "{link}"}}]
    call = {"name": "find", "args": {"q": 1}, "id": "c1"}
    prompt = ChatPromptTemplate(
        [
            ("system", "Be {tone}."),
            SystemMessage("Kept: {x} {{y}}"),
            MessagesPlaceholder("history"),
            ("human", picture),
            AIMessage("", tool_calls=[call]),
            ToolMessage("Found", tool_call_id="c1"),
        ]
    ).partial(tone='so "}}"')
    tool = {
        "name": "find",
        "description": "Finds {{ it }}",
        "parameters": {"type": "object", "properties": {}},
    }
    model = ChatOpenAI(model="gpt-4o", temperature=0.2, max_tokens=5, api_key="sk-x").bind_tools([tool])
    (tmp_path / "p.json").write_text(dumps(prompt | model, pretty=True))
    ours, theirs = (
        converted(tmp_path / "p.json"),
        convert_to_openai_messages(prompt.format_messages(**VALUES)),
    )
    for messages in [ours["content"], theirs]:
        function = messages[-2]["tool_calls"][0]["function"]
        function["arguments"] = json.loads(function["arguments"])
    assert ours["content"] == theirs
    tools = [{"type": "function", "function": tool}]
    assert ours["config"] == {"model": "gpt-4o", "temperature": 0.2, "max_tokens": 5, "tools": tools}


PROMPTY = """---
model:
  id: gpt-4o
  options: {maxOutputTokens: 9, stopSequences: [END], additionalProperties: {store: true}}
inputs:
  - {name: tone, kind: string, default: kind}
  - {name: history, kind: thread}
tools:
  - name: find
    kind: function
    parameters:
      - {name: query, kind: string, description: What to find, required: true}
outputs:
  - {name: answer, kind: string, required: true}
  - {name: mood, kind: string, enumValues: [glad, sad]}
  - {name: sources, kind: array, items: {kind: object, properties: [{name: url, kind: string}]}}
template: {format: {kind: %s}, parser: {kind: prompty}}
---
"""


@pytest.mark.parametrize(
    ("kind", "body"),
    [
        (
            "jinja2",
            "system:\nBe {{tone}}.\n{% for d in docs %}\n- {{d.title}}\n{% endfor %}\n\n# User:\n  {{name}}\n",
        ),
        ("jinja2", "No role, {{ user.name }}.\n{{history}}\nuser:\n{% if flag %}x{% else %}y{% endif %}\n"),
        ("mustache", "system:\n{{#docs}}\n{{title}}: {{name}}\n{{/docs}}\nassistant:\n{{{name}}}\n"),
    ],
)
def test_a_prompty_file(converted, tmp_path, kind, body):
    (tmp_path / "p.prompty").write_text(PROMPTY % kind + body)
    loaded = prompty.load(tmp_path / "p.prompty")
    theirs = prompty.prepare(loaded, VALUES)
    ours = converted(tmp_path / "p.prompty")
    assert ours["content"] == [{"role": message.role, "content": message.text} for message in theirs]
    assert ours["config"]["response_format"] == _output_schema_to_wire(loaded)
    query = {"query": {"type": "string", "description": "What to find"}}
    assert ours["config"]["tools"][0]["function"]["parameters"]["properties"] == query
    assert (
        ours["config"].items() >= {"model": "gpt-4o", "max_tokens": 9, "stop": ["END"], "store": True}.items()
    )
