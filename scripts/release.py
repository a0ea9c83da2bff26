#!/usr/bin/env python3
"""Builds a release for this machine's system and processor: a wheel, an archive and their checksums."""

from __future__ import annotations

import argparse
import hashlib
import io
import json
import os
import platform
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TOOLS = ROOT / "target/release-tools"
MATURIN = "maturin==1.16.0"
# Zig links against an old glibc, whichever glibc this machine has.
ZIG = "ziglang==0.14.1"
COMPLETIONS = {"bash": "promptgate.bash", "zsh": "_promptgate", "fish": "promptgate.fish"}
DOCUMENTS = ["*.md", "LICENSE-*", "docs/**/*", "config/**/*"]
NOTICES = "THIRD-PARTY-LICENSES"


def output(*command: str | Path) -> str:
    return subprocess.check_output(command, cwd=ROOT, text=True)


def host_target() -> str:
    return output("rustc", "-vV").split("host: ")[1].split()[0]


def third_party_licences() -> str:
    """The licence files of every crate in the binary, and of the C libraries in them. Equal texts appear once."""
    tree = output("cargo", "tree", "--locked", "--edges", "normal,no-proc-macro", "--prefix", "none")
    linked = {" ".join(line.split()[:2]) for line in tree.splitlines()[1:]}
    metadata = output(
        "cargo", "metadata", "--locked", "--format-version=1", "--filter-platform", host_target()
    )
    crates_by_text: dict[str, list[str]] = {}
    for package in json.loads(metadata)["packages"]:
        crate = f"{package['name']} v{package['version']}"
        if crate in linked:
            files = sorted(Path(package["manifest_path"]).parent.rglob("*"))
            texts = [
                file.read_text(encoding="utf-8", errors="replace").strip()
                for file in files
                if file.is_file()
                and file.name.upper().startswith(("LICENSE", "LICENCE", "COPYING", "NOTICE"))
            ]
            for text in dict.fromkeys(texts or [f"Licensed under {package['license']}."]):
                crates_by_text.setdefault(text, []).append(crate)
    return "".join(f"===== {', '.join(crates)}\n\n{text}\n\n" for text, crates in crates_by_text.items())


def build_wheel(out: Path, profile: str, is_portable: bool, notices: str) -> Path:
    uses_zig = is_portable and sys.platform == "linux"
    subprocess.check_call([sys.executable, "-m", "venv", TOOLS])
    subprocess.check_call([TOOLS / "bin/pip", "install", "--quiet", MATURIN, *([ZIG] if uses_zig else [])])
    flags = ["--zig", "--compatibility", "manylinux2014"] if uses_zig else ["--compatibility", "linux"]
    environment = {**os.environ, "PATH": f"{TOOLS / 'bin'}{os.pathsep}{os.environ['PATH']}"}
    # maturin puts a folder of this name in the wheel.
    data = ROOT / "promptgate.data"
    (data / "data/share/doc/promptgate").mkdir(parents=True, exist_ok=True)
    try:
        (data / "data/share/doc/promptgate" / NOTICES).write_text(notices, encoding="utf-8")
        with tempfile.TemporaryDirectory() as scratch:
            command = ["maturin", "build", "--profile", profile, "--out", scratch]
            command += flags if sys.platform == "linux" else []
            subprocess.check_call(command, cwd=ROOT, env=environment)
            [wheel] = Path(scratch).glob("*.whl")
            return Path(shutil.copy(wheel, out))
    finally:
        shutil.rmtree(data)


def build_archive(wheel: Path, notices: str) -> Path:
    """It gets the wheel's binary, so that testing one package tests both."""
    version = wheel.name.split("-")[1]
    with zipfile.ZipFile(wheel) as contents:
        files = {"promptgate": contents.read(f"promptgate-{version}.data/scripts/promptgate")}
    with tempfile.TemporaryDirectory(dir=TOOLS) as scratch:
        binary = Path(scratch, "promptgate")
        binary.write_bytes(files["promptgate"])
        binary.chmod(0o755)
        for shell, name in COMPLETIONS.items():
            files[f"completions/{name}"] = output(binary, "completions", shell).encode()
    files[NOTICES] = notices.encode()
    for path in sorted(path.relative_to(ROOT) for pattern in DOCUMENTS for path in ROOT.glob(pattern)):
        # A hidden file such as config/.env may hold keys.
        if (ROOT / path).is_file() and not any(part.startswith((".", "__")) for part in path.parts):
            files[path.as_posix()] = (ROOT / path).read_bytes()

    folder = f"promptgate-{version}-{host_target()}"
    archive = wheel.with_name(f"{folder}.tar.gz")
    with tarfile.open(archive, "w:gz", compresslevel=6) as tar:
        for name, content in files.items():
            entry = tarfile.TarInfo(f"{folder}/{name}")
            entry.size, entry.mtime = len(content), int(time.time())
            entry.mode = 0o755 if name == "promptgate" else 0o644
            tar.addfile(entry, io.BytesIO(content))
    return archive


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=ROOT / "dist", help="where the files go (default: dist)")
    parser.add_argument("--profile", default="dist", help="the Cargo profile (default: dist)")
    parser.add_argument(
        "--native",
        action="store_true",
        help="link against this machine's glibc, and reuse Cargo's usual build",
    )
    arguments = parser.parse_args()
    if platform.system() not in ("Linux", "Darwin"):
        sys.exit("Promptgate builds only on Linux and macOS.")
    if not shutil.which("cargo"):
        sys.exit("Building a release needs Rust: cargo is not on the PATH.")
    arguments.out.mkdir(parents=True, exist_ok=True)

    notices = third_party_licences()
    wheel = build_wheel(arguments.out, arguments.profile, not arguments.native, notices)
    packages = [wheel, build_archive(wheel, notices)]
    sums = "".join(f"{hashlib.sha256(path.read_bytes()).hexdigest()}  {path.name}\n" for path in packages)
    (arguments.out / "SHA256SUMS").write_text(sums)
    print(*packages, arguments.out / "SHA256SUMS", sep="\n")


if __name__ == "__main__":
    main()
