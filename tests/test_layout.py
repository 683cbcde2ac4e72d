"""Imports run one way, as docs/architecture.md says. Those inside functions count too."""

import ast
import graphlib
import importlib.util
import tomllib
from pathlib import Path
from types import ModuleType

import sqmc

ROOT = Path(sqmc.__file__).parent
#: Each entry may import only itself and those before it. Other modules beside them are helpers,
#: which all may import, and which may import only each other.
LAYERS = [
    "compiler",
    "special",
    "kernels",
    "maths",
    "plots",
    "points",
    "distributions",
    "statespace",
    "models",
    "replication",
    "integration",
    "filtering",
    "inference",
    "reading",
    "cli",
]
#: A folder's own modules come before these subfolders, and each subfolder before the next. Other
#: subfolders share their parent's rank: the step calls twisting/, whose fits run the step.
SUBFOLDERS = {
    "filtering": ["exact", "solvers", "planner", "online", "states"],
    "inference": ["mle", "backtesting", "bayes"],
}
FILES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}


def defining_module(source, name):
    """Return the module that ``from source import name`` loads."""
    if source == "sqmc" and name in sqmc.__all__:  # The lazy namespace hides where it leads.
        public = getattr(sqmc, name)
        return public.__name__ if isinstance(public, ModuleType) else public.__module__
    return f"{source}.{name}" if f"{source}.{name}" in FILES else source


def imports_of(module):
    """Yield the modules that a module imports."""
    path = FILES[module]
    package = module if path.stem == "__init__" else module.rpartition(".")[0]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (defining_module(source, alias.name) for alias in node.names)
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "sqmc":
            yield defining_module("sqmc", node.attr)


def rank(module):
    _, layer, subfolder, *_ = [*module.split("."), "", ""]
    if layer not in LAYERS:
        return (len(LAYERS) if layer == "__main__" else -1, 0)
    inner = SUBFOLDERS.get(layer, [])
    return (LAYERS.index(layer), 1 + inner.index(subfolder) if subfolder in inner else 0)


GRAPH = {module: set(imports_of(module)) & FILES.keys() for module in FILES}


def test_every_folder_has_a_place():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} <= set(LAYERS)


def test_no_module_imports_a_later_one():
    assert "sqmc.inference.estimator" in GRAPH["sqmc.inference.mle.fit"]
    assert "sqmc.inference.mle.fit" in GRAPH["sqmc.cli.estimation"]
    edges = [(module, other) for module in GRAPH for other in GRAPH[module]]
    assert [(module, other) for module, other in edges if rank(other) > rank(module)] == []


def test_no_modules_import_each_other():
    graphlib.TopologicalSorter(GRAPH).prepare()  # Raises an error that lists any cycle.


def test_a_wheel_has_every_package():
    settings = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
    packages = {name for name, path in FILES.items() if path.stem == "__init__"}
    assert packages - set(settings["tool"]["setuptools"]["packages"]) == set()
