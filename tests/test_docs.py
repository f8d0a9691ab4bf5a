"""Every Python block of the manual runs, every command parses, and every link leads somewhere.

The same holds for the examples of each release, which are kept under `release/`.
"""

import re
import shlex
from pathlib import Path

import jax
import pytest

from jaxrel.cli.arguments import parse

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
RELEASED_PAGES = sorted((ROOT / "tests" / "release").glob("*/manual/*.md"))


def blocks(page, language):
    """Each block, behind enough blank lines for a traceback to give its line in the page."""
    text = page.read_text(encoding="utf-8")
    for found in re.finditer(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        yield "\n" * text.count("\n", 0, found.start(1)) + found[1]


def script(page):
    return [block.strip() for block in blocks(page, "python")]


def worth_running(pages):
    """The pages whose Python is not the start of that of a page before them."""
    for place, page in enumerate(pages):
        code = script(page)
        if code and all(script(other)[: len(code)] != code for other in pages[:place]):
            yield page


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: str(page.relative_to(ROOT)))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each(list(worth_running(PAGES + RELEASED_PAGES)))
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    namespace = {"__name__": "manual"}
    try:
        for block in blocks(page, "python"):
            exec(compile(block, str(page), "exec"), namespace)
    finally:
        jax.config.update("jax_enable_x64", True)


@each(PAGES + RELEASED_PAGES)
def test_commands_parse_tables_have_rows_and_links_lead_somewhere(page):
    for block in blocks(page, "(?:sh|bash|console)"):
        for command in re.findall(r"^(?:\$ )?(?:\S*/)?jaxrel ([^|>\n]*)", block, re.MULTILINE):
            parse(shlex.split(command, comments=True))
    assert not re.search(r"^\|---.*\n(?!\|)", page.read_text(encoding="utf-8"), re.MULTILINE)
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_bibliography_links_each_cited_work_to_its_files():
    rows = (ROOT / "docs" / "bibliography.md").read_text(encoding="utf-8").splitlines()
    missing = []
    for path in (ROOT / "jaxrel").rglob("*.py"):
        text = re.sub(r"\s*\n\s*#?\s*", " ", path.read_text(encoding="utf-8"))
        link = f"(../{path.relative_to(ROOT).as_posix()})"
        for author, title in re.findall(r'\b([A-Z][a-z]\w+), "([A-Za-z][^"]* [^"]*)"', text):
            is_code = author in ("None", "True", "False", "Curve")
            if not (is_code or any(f"| {title} |" in row and link in row for row in rows)):
                missing.append((path.name, title))
    assert missing == []
