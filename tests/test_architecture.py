"""Imports point down the layers, and importing jaxrel costs and changes little."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import jaxrel

PACKAGE = Path(jaxrel.__file__).parent
LAYERS = [
    {"__main__"},
    {"cli"},
    {"plot", "catalog", "parts"},
    {"workflow"},
    {"questions"},
    {"design"},
    {"methods"},
    {"active"},
    {"search"},
    {"gradients"},
    {"surrogates"},
    {"sampling"},
    {"model"},
    {"inputs", "tables"},
    {"result"},
    {"runtime"},
    {"status", "options", "errors"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}
MODULES = [path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py"]


def names_imported(path):
    """The names of the package that a module imports, inside functions and for typing too."""
    package = path.relative_to(PACKAGE.parent).parent.parts
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names = [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = list(package[: len(package) - node.level + 1]) if node.level else []
            base += node.module.split(".") if node.module else []
            names = [[*base, alias.name] for alias in node.names]
        else:
            continue
        yield from (name for name in names if name[0] == "jaxrel" and len(name) > 1)


def parts_imported(path):
    return (name[1] for name in names_imported(path))


def test_no_modules_import_each_other_in_a_circle():
    def module(name):
        stem = PACKAGE.parent.joinpath(*name)
        files = (stem.with_suffix(".py"), stem / "__init__.py")
        return next((file for file in files if file.exists()), None) or module(name[:-1])

    graph = {path: set(map(module, names_imported(path))) - {path} for path in MODULES}
    graphlib.TopologicalSorter(graph).prepare()


def test_imports_point_down():
    upward = []
    for path in MODULES:
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for part in set(parts_imported(path)) - {own, "__version__"}:
            if DEPTH.get(part, -1) <= DEPTH[own] and own != "cli":
                upward.append(f"{path.relative_to(PACKAGE)} imports {part}")
    assert upward == []


@pytest.mark.parametrize("part", sorted(DEPTH))
def test_the_architecture_page_names_every_part(part):
    page = (PACKAGE.parent / "docs" / "architecture.md").read_text(encoding="utf-8")
    assert f"`{part}/`" in page or f"`{part}.py`" in page


def test_loading_every_public_name_changes_no_setting_and_loads_no_heavy_library():
    program = """
import sys, jax
before = dict(jax.config.values)
import jaxrel
for name in set(jaxrel.__all__) - {"plot"}:
    getattr(jaxrel, name)
assert before == {name: jax.config.values[name] for name in before}
heavy = {"numpyro", "matplotlib", "tensorflow_probability", "dask", "pandas", "optax"}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
