"""What can be checked without installing; scripts/check_install.py does the rest."""

import ast
import re
import sys
import tomllib
from pathlib import Path

import jaxrel

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
SOURCES = [path.read_text(encoding="utf-8") for path in (ROOT / "jaxrel").rglob("*.py")]


def imported():
    for node in (node for source in SOURCES for node in ast.walk(ast.parse(source))):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level == 0:
            yield node.module.partition(".")[0]


def test_the_dependencies_are_what_the_package_imports_each_with_a_lower_bound():
    assert all(">=" in requirement for requirement in PROJECT["dependencies"])
    declared = {r.partition(">=")[0].replace("-", "_") for r in PROJECT["dependencies"]}
    # Matplotlib is imported only after import_extra has found it.
    assert set(imported()) - sys.stdlib_module_names - {"jaxrel", "matplotlib"} == declared


def test_every_extra_that_a_message_names_exists():
    named = set(re.findall(r'import_extra\("[\w.]+", "(\w+)"\)', "".join(SOURCES)))
    assert {"excel", "plot"} <= named <= set(PROJECT["optional-dependencies"])


def test_the_package_is_typed_and_has_one_version():
    assert (ROOT / "jaxrel" / "py.typed").exists()
    assert jaxrel.__version__ == PROJECT["version"]
