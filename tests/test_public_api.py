"""Programs are written against these names. After a deliberate change, run this file to repin."""

import enum
import inspect
import re
import types
from pathlib import Path

import jaxrel

PINNED = Path(__file__).with_name("public_api.txt")
INTERNAL = (
    "parts.CountedLimitState.of",
    "parts.CountedLimitState.with_tally",
    "BlackBox.bind",
    "Inputs.basic",
    "Inputs.assemble",
    "Inputs.beyond",
    "Inputs.needs",
)
SHARED_OPTIONS = {"gradient": "auto", "progress": False, "devices": None, "max_calls": None}


def exported():
    for name in jaxrel.__all__:
        value = getattr(jaxrel, name)
        if isinstance(value, types.ModuleType):
            yield from ((f"{name}.{inner}", getattr(value, inner)) for inner in value.__all__)
        else:
            yield name, value


def call_shape(function):
    signature = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return str(inspect.Signature([p for p in bare if p.name != "self"]))


def members(kind):
    for name, member in inspect.getmembers_static(kind):
        if name.startswith("_") or any(name in dir(base) for base in (BaseException, tuple)):
            continue
        if isinstance(member, property):
            yield name
        elif callable(method := getattr(kind, name)):
            yield name + call_shape(method)


def describe():
    for name, value in exported():
        if isinstance(value, enum.EnumType):
            yield from (f"{name}.{member.name} = {member.value}" for member in value)
        elif isinstance(value, type) and issubclass(value, BaseException):
            yield f"{name}({value.__base__.__name__})"
        elif isinstance(value, type):
            shape = call_shape(value.__init__)
            given = (jaxrel.Result, jaxrel.parts.CountedLimitState)
            made_by_users = value not in given and not shape.startswith("(_")
            yield name + shape * made_by_users
            shared = set(members(jaxrel.Marginal)) if jaxrel.Marginal in value.__mro__[1:] else ()
            own = (f"{name}.{member}" for member in members(value) if member not in shared)
            yield from (member for member in own if not member.startswith(INTERNAL))
        else:
            yield name + call_shape(value)


def test_the_public_names_and_signatures_are_the_pinned_ones():
    assert list(describe()) == PINNED.read_text().splitlines()


def test_every_public_name_has_a_docstring_and_is_in_the_manual():
    manual = (PINNED.parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    for name, value in exported():
        assert inspect.getdoc(value), name
        assert re.search(rf"`{re.escape(name)}\b", manual), name
    assert all(f"`{status.name}`" in manual for status in jaxrel.Status)


def test_a_shared_option_is_a_keyword_with_one_default():
    for name, function in exported():
        options = inspect.signature(function).parameters if inspect.isfunction(function) else {}
        for option in options.keys() & SHARED_OPTIONS.keys():
            assert options[option].kind is inspect.Parameter.KEYWORD_ONLY, (name, option)
            assert options[option].default == SHARED_OPTIONS[option], (name, option)


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in describe()))
