"""What the README and the start-up banner tell a new user to type."""

import re

from conftest import ROOT, run_in_shell


def test_the_readme(unconfigured, tmp_path):
    script = "".join(re.findall(r"```sh\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1:])
    script = script.replace("http://127.0.0.1:4400", unconfigured.url)
    output = run_in_shell(script, tmp_path)
    assert output.index("system: Greet Ada.\n") < output.index("system: Greet Ada in French.\n")
    assert "production: v2 -> v1" in output and "hello v2" in output and '"error"' not in output
    assert "plans short trips. City: {{city}}" in output and re.search(
        r"^hello +2 +1 +0 ", output, re.MULTILINE
    )
    assert "system: You are a poet who plans long walks in Rome.\n" in output


def test_the_banner(unconfigured, tmp_path):
    output = run_in_shell(unconfigured.banner[unconfigured.banner.index("AUTH=") :], tmp_path)
    assert "system: Greet Ada warmly." in output and '"link":"reference"' in output


def test_the_console_is_in_the_binary(unconfigured, tmp_path):
    link = re.search(r"http\S+code=\w+", unconfigured.banner)[0]
    page = run_in_shell(f"curl -fsSL --cookie-jar ~/jar '{link}'", tmp_path)
    styles = re.search(r'href="(/ui/console.css[^"]*)"', page)[1]
    assert "Send your first call" in page
    assert "color-scheme" in run_in_shell(f"curl -fsS '{unconfigured.url}{styles}'", tmp_path)
