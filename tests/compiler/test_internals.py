"""numba's and llvmlite's internals stay where an upgrade can be checked against them."""

import ast
import tomllib
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).parents[2]
ALLOWED = (ROOT / "sqmc" / "compiler", ROOT / "sqmc" / "statespace" / "compilation")


def imported_packages(path):
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield (node.module or "").partition(".")[0]


def test_only_the_compilers_import_numba_or_llvmlite():
    files = [*(ROOT / "sqmc").rglob("*.py"), *(ROOT / "models").glob("*.py")]
    users = {path for path in files if {"numba", "llvmlite"} & set(imported_packages(path))}
    assert users and not {path for path in users if not any(map(path.is_relative_to, ALLOWED))}


def test_their_versions_are_held_to_those_tested():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    bounds = {one.name: one.specifier for one in map(Requirement, listed)}
    for name in "numba", "llvmlite":
        major, minor, *_ = metadata.version(name).split(".")
        assert metadata.version(name) in bounds[name]
        assert f"{major}.{int(minor) + 1}" not in bounds[name]
