"""The layout that docs/contributing.md describes."""

import ast
import re

import pytest

from tests.helpers import ROOT

PACKAGE = ROOT / "rsd2"
# From the top down. The last are helpers that every part may use.
LAYERS = ["__main__", "cli", "review", "api", "survey", "recipe", "engine", "scene", "runtime", "evaluation"]
LAYERS += ["visualization", "config", "modeling", "data", "io", "structures", "ops"]
HELPERS = ["results", "install", "isolation", "arguments", "progress_bar", "memory", "errors"]
APART = {("modeling", "data"), ("modeling", "io")}  # a model does no I/O
CONSTANTS = {"__version__", "__doc__", "SHIPPED_MODEL"}  # all that the inner parts may take from rsd2 itself


def imported_parts(source, package):
    """The parts of rsd2 that a module of `package` imports or reaches as `rsd2.part`, at its top or anywhere else."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            parents = package[: len(package) + 1 - node.level] if node.level else ()
            names += [".".join(filter(None, (*parents, node.module, alias.name))) for alias in node.names]
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) == "rsd2":
            names.append(f"rsd2.{node.attr}")
        elif isinstance(node, ast.Call) and "import" in ast.unparse(node.func):
            names += [word.value for word in node.args if isinstance(word, ast.Constant)]
    parts = {name.split(".")[1] for name in names if name.startswith("rsd2.")} - CONSTANTS
    return {part if part in LAYERS + HELPERS else "api" for part in parts}


def test_every_way_to_import_is_seen():
    source = """
import rsd2.cli
from rsd2 import engine, SHIPPED_MODEL
from ..scene import tiling
def lazily():
    from rsd2.config.loading import load_config
    import_module("rsd2.modeling.vgg")
    return rsd2.predict, rsd2.__version__
"""
    assert imported_parts(source, ("rsd2", "io")) == {"cli", "engine", "scene", "config", "modeling", "api"}


def test_imports_point_down():
    order = LAYERS + HELPERS
    wrong = []
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        parts = path.relative_to(ROOT).with_suffix("").parts
        assert parts[1] in order, f"give {path} its place in this test"
        for other in imported_parts(path.read_text(encoding="utf-8"), parts[:-1]):
            if order.index(other) < order.index(parts[1]) or (parts[1], other) in APART:
                wrong.append(f"{path.relative_to(ROOT)} imports {other}")
    assert wrong == []


@pytest.mark.parametrize("folder", sorted({path.parent for path in PACKAGE.rglob("*.py")}), ids=lambda path: path.name)
def test_each_package_says_what_belongs_in_it(folder):
    assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text(encoding="utf-8")))


def test_the_page_for_contributors_names_files_that_exist():
    page = (ROOT / "docs/contributing.md").read_text(encoding="utf-8")
    names = re.findall(r"`((?:rsd2|tests|docs|benchmarks)/[\w./]+)`", page)
    assert len(names) > 40
    assert [name for name in names if not (ROOT / name).exists()] == []
