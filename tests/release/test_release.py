"""A program written against a release keeps working.

Each folder here holds what one release promised, and is never edited. `tests/test_docs.py` runs
the pages in its `manual/`, and `test_stored.py` opens what it stored.
"""

import inspect
import json
import math
import operator
import re
import runpy
import tomllib
from inspect import Parameter
from pathlib import Path

import jax
import pytest

import jaxrel as rel

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/public_api.txt"))
DECLARATIONS = [
    line for folder in RELEASES for line in (folder / "public_api.txt").read_text().splitlines()
]
RESULTS = [
    pytest.param(promise, id=f"{folder.name}-{name}")
    for folder in RELEASES
    for name, promise in tomllib.loads((folder / "results.toml").read_text()).items()
]
MODEL_FILES = [
    path
    for folder in RELEASES
    for path in sorted((folder / "examples").rglob("*.py"))
    if "problem = " in path.read_text()
]
VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
FIELDS = "__dataclass_fields__"
UPGRADES = {"ak_mcs": ["look_elsewhere has another default"]}
"""What was broken on purpose. CHANGELOG.md gives each step."""


def signature(text):
    return inspect.signature(eval(f"lambda {text}: None", {"inf": math.inf}))


def breaks(old, new):
    """The ways in which a call that `old` accepts is refused by `new`, or means something else."""
    places = list(new.parameters)
    for place, (name, before) in enumerate(old.parameters.items()):
        after = new.parameters.get(name)
        if before.kind in VARIADIC:
            if not any(own.kind is before.kind for own in new.parameters.values()):
                yield f"{name} is not taken"
        elif after is None or after.kind in (Parameter.POSITIONAL_ONLY, *VARIADIC):
            yield f"{name} is no keyword"
        elif before.kind is not Parameter.KEYWORD_ONLY and (
            after.kind is Parameter.KEYWORD_ONLY or places.index(name) != place
        ):
            yield f"{name} has lost its position"
        elif before.default is not Parameter.empty and after.default != before.default:
            yield f"{name} has another default"
    for name, added in new.parameters.items():
        required = added.default is Parameter.empty and added.kind not in VARIADIC
        if required and name not in old.parameters:
            yield f"{name} is required"


@pytest.mark.parametrize(
    ("new", "found"),
    [
        ("a, b=1, *, c=2", []),
        ("a=0, b=1, c=2, *more, d=3, **others", []),
        ("a, b=1", ["c is no keyword"]),
        ("a, /, b=1, *, c=2", ["a is no keyword"]),
        ("a, *, b=1, c=2", ["b has lost its position"]),
        ("a, d=3, b=1, *, c=2", ["b has lost its position"]),
        ("a, b, *, c=3", ["b has another default", "c has another default"]),
        ("a, b=1, *, c=2, d", ["d is required"]),
    ],
)
def test_the_comparison_allows_additions_alone(new, found):
    assert list(breaks(signature("a, b=1, *, c=2"), signature(new))) == found


@pytest.mark.parametrize("line", DECLARATIONS, ids=lambda line: re.match(r"[\w.]+", line)[0])
def test_a_released_name_accepts_every_released_call(line):
    name, arguments, value = re.fullmatch(r"([\w.]+)(?:\((.*)\))?(?: = (\d+))?", line).groups()
    owner, _, member = name.rpartition(".")
    if member in getattr(operator.attrgetter(owner)(rel) if owner else rel, FIELDS, ()):
        assert arguments is None  # a property may become a field
        return
    today = operator.attrgetter(name)(rel)
    if value is not None:
        assert today.value == int(value)
    elif isinstance(today, type) and issubclass(today, BaseException):
        assert issubclass(today, eval(arguments))
    elif arguments is not None:
        taken = inspect.signature(today.__init__ if isinstance(today, type) else today).parameters
        new = inspect.Signature([p for p in taken.values() if p.name != "self"])
        old = signature(re.sub(r", \w+=<factory>", "", arguments))  # It has no default to compare.
        assert list(breaks(old, new)) == UPGRADES.get(name, [])
    else:
        assert not inspect.isfunction(today)


def margin(capacity):
    inputs = {"R": rel.Normal(mean=capacity, std=1.0), "S": rel.Normal(mean=1.0, std=1.0)}
    return rel.Problem(lambda x: x["R"] - x["S"], inputs)


@pytest.mark.parametrize("promise", RESULTS)
def test_a_result_has_its_released_members_and_keys(promise):
    names = {"rel": rel, "key": jax.random.key(0), "problem": margin(5.0), "margin": margin}
    result = eval(promise["call"], names)
    operator.attrgetter(*promise["members"].split())(result)
    exported = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert set(promise["keys"].split()) <= set(exported)


@pytest.mark.parametrize("path", MODEL_FILES, ids=lambda path: path.name)
def test_a_released_model_file_runs(path):
    if "skfem" in path.read_text():
        pytest.importorskip("skfem")
    problem = runpy.run_path(str(path))["problem"]
    with pytest.warns(rel.ConvergenceWarning):
        result = rel.monte_carlo(jax.random.key(0), problem, n=2)
    assert result.n_calls == 2 and result.status is rel.Status.NO_FAILURE
