"""Every crate that goes into the binary may be shipped under a permissive licence."""

import re
import subprocess

from conftest import ROOT

ALLOWED = {
    *["0BSD", "Apache-2.0", "BSD-2-Clause", "BSD-3-Clause", "BSL-1.0", "CC0-1.0", "CDLA-Permissive-2.0"],
    *["ISC", "MIT", "MIT-0", "Unicode-3.0", "Unlicense", "Zlib"],
}


def is_allowed(expression):
    expression = re.sub(r" WITH \S+", "", expression).replace("/", " OR ")
    while inner := re.search(r"\(([^()]*)\)", expression):
        expression = expression.replace(inner[0], "MIT" if is_allowed(inner[1]) else "refused")
    return any(
        ALLOWED.issuperset(map(str.strip, choice.split(" AND "))) for choice in expression.split(" OR ")
    )


def test_expressions_are_read_as_spdx_means_them():
    assert is_allowed("(GPL-2.0 OR MIT) AND ISC") and is_allowed("MIT/Apache-2.0")
    assert not any(map(is_allowed, ["MIT AND (GPL-2.0 OR MPL-2.0)", "GPL-3.0", ""]))


def test_every_dependency_is_permissive():
    command = ["cargo", "tree", "--locked", "--edges", "normal", "--prefix", "none", "--format", "{p}|{l}|"]
    crates = [line.split("|") for line in subprocess.check_output(command, cwd=ROOT, text=True).splitlines()]
    assert len(crates) > 100
    assert [(name, licence) for name, licence, _ in crates if not is_allowed(licence)] == []
