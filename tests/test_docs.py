"""Every example in the README and the manual runs, and their links and names are real."""

import importlib
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import sqmc
from sqmc.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PUBLIC = [
    "distributions",
    "integration",
    "integration.integrands",
    "maths",
    "models",
    "reading",
    "replication",
]


def run_commands(script):
    for line in script.replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True)
        if "|" in words or ">" in words or "<" in words:
            prelude = (
                f'sqmc() {{ {shlex.quote(sys.executable)} -m sqmc "$@"; }}; set -eo pipefail; '
            )
            subprocess.run(["bash", "-c", prelude + line], check=True)
        elif words[:1] == ["sqmc"]:
            try:
                status = main(words[1:])
            except SystemExit as stop:
                status = stop.code
            assert not status, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    namespace, text = {"__name__": "__main__"}, page.read_text(encoding="utf-8")
    for block in BLOCK.finditer(text):
        language, code = block.groups()
        assert language in ("python", "sh", "text", "json", "csv"), code
        if language == "python":
            padding = "\n" * text.count("\n", 0, block.start(2))  # Keeps tracebacks' line numbers.
            exec(compile(padding + code, page, "exec"), namespace)
        elif language == "sh":
            run_commands(code)
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings]
            assert anchor in slugs, (path, anchor)


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for module in [sqmc, *(importlib.import_module(f"sqmc.{name}") for name in PUBLIC)]:
        for name in module.__all__:
            assert hasattr(module, name)
            assert re.search(rf"`(sqmc\.(\w+\.)?)?{name}\b", reference), (module.__name__, name)
