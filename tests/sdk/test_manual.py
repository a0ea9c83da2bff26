"""The manual: its guides are run, its links are followed, and its other commands must have real flags."""

import json
import re
import shlex
import subprocess

import pytest
from markdown_it import MarkdownIt

from conftest import BINARY, ROOT, run_in_shell, serve

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
GUIDES = sorted(ROOT.glob("docs/guides/*.md"))
# Up to the end of its line, a pipe, a redirection or a comment.
COMMAND = re.compile(r"""^(?:\$ )?promptgate ((?:'[^']*'|"[^"]*"|[^\n|>#'"])*)""", re.MULTILINE)
CATEGORIES = {"charged": "billing", "invoice": "billing", "parcel": "shipping"}


def parse(page):
    return MarkdownIt("gfm-like", {"linkify": False}).parse(page.read_text())


def blocks(page, *languages):
    return [token for token in parse(page) if token.type == "fence" and token.info in languages]


def links(page):
    inline = [child for token in parse(page) for child in token.children or []]
    targets = [token.attrs.get("href") or token.attrs.get("src") for token in inline]
    return [target for target in targets if target and "://" not in target]


def anchors(page):
    """As GitHub makes them."""
    tokens = parse(page)
    headings = [
        tokens[index + 1].content for index, token in enumerate(tokens) if token.type == "heading_open"
    ]
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def sort_tickets(path, headers, body):
    if not body:
        return 200, ['{"data": []}']
    text = json.loads(body)["messages"][-1]["content"]
    answer = next((category for word, category in CATEGORIES.items() if word in text), "other")
    usage = {"prompt_tokens": 30, "completion_tokens": 1}
    return 200, [json.dumps({"choices": [{"message": {"content": answer}}], "usage": usage})]


@pytest.mark.parametrize("guide", GUIDES, ids=lambda guide: guide.stem)
def test_a_guide_works_as_written(guide, provider, tmp_path):
    provider.respond, provider.content_type = sort_tickets, "application/json"
    mock = f"http://127.0.0.1:{provider.server_port}"
    settings = {"PROMPTGATE_UPSTREAM": f"{mock}/v1"}
    # The mock refuses to be a proxy, so the coding agents can reach nothing else.
    closed = {"HTTPS_PROXY": mock, "NO_PROXY": "127.0.0.1", "CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC": "1"}
    script, expected = "", [[]]
    for block in blocks(guide, "sh", "text"):
        if block.info == "sh":
            script += f"echo '<block>'\n{block.content}"
            expected.append([])
        else:
            expected[-1] += block.content.splitlines()
    assert script, "a guide needs commands"

    with serve({"HOME": str(tmp_path), **settings}) as gateway:
        output = run_in_shell(
            script.replace("http://127.0.0.1:4400", gateway.url), tmp_path, **settings, **closed
        )
    for lines, printed in zip(expected, output.split("<block>"), strict=True):
        assert re.search(".*".join(map(re.escape, lines)), printed, re.DOTALL), (lines, printed)


def test_every_link_leads_somewhere_and_every_page_is_in_the_index():
    broken = []
    for page in PAGES:
        for link in links(page):
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.relative_to(ROOT)}: {link}")
    assert broken == []
    index = ROOT / "docs/README.md"
    listed = {(index.parent / link.partition("#")[0]).resolve() for link in links(index)}
    assert set(ROOT.glob("docs/**/*.md")) - listed == {index}


def test_the_code_names_only_pages_that_exist():
    files = [*ROOT.glob("src/**/*.rs"), *ROOT.glob("config/*.*"), ROOT / "Cargo.toml"]
    named = {page for file in files for page in re.findall(r"docs/[\w/-]+\.md", file.read_text())}
    assert len(named) > 5 and [page for page in named if not (ROOT / page).exists()] == []


def test_every_command_in_the_manual_has_real_subcommands_and_flags():
    texts = [block.content.replace("\\\n", " ") for page in PAGES for block in blocks(page, "sh", "console")]
    commands = {command for text in texts for command in COMMAND.findall(text)}
    assert len(commands) > 80
    for command in commands:
        words = shlex.split(command)
        # The words before --help are still checked, and nothing is run.
        ran = subprocess.run(
            [BINARY, *words, "--help"], capture_output=True, text=True, timeout=30, check=False
        )
        assert ran.returncode == 0, f"{command}\n{ran.stderr}"
