import json
import shlex
import shutil
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

from sqmc.cli import main

EXAMPLES = Path(__file__).parents[2] / "examples"


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def refuse_constant(name):
    raise AssertionError(f"{name} is not JSON")


class Shell:
    """Runs command lines in this process."""

    def __init__(self, capsys):
        self.capsys = capsys

    def __call__(self, line):
        self.capsys.readouterr()
        status = main(shlex.split(line))
        return Outcome(status, *self.capsys.readouterr())

    def ok(self, line):
        outcome = self(line)
        assert outcome.status == 0, outcome.err
        return outcome

    def json(self, line):
        return json.loads(self.ok(f"{line} --json").out, parse_constant=refuse_constant)

    def error(self, line, status=1):
        """Return the message of a command that fails with one line and no result."""
        outcome = self(f"{line} --quiet")
        assert (outcome.status, outcome.out) == (status, "")
        (message,) = outcome.err.splitlines()
        assert message.startswith("sqmc: error: ")
        return message


@pytest.fixture
def shell(tmp_path, monkeypatch, capsys):
    """A `Shell` in an empty folder with the example data."""
    for name in ("nile.csv", "wti.csv"):
        shutil.copy(EXAMPLES / name, tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return Shell(capsys)
