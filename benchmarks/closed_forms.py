"""The catalog as OpenTURNS gets it: the truss by virtual work instead of finite elements."""

import math

import jax

import jaxrel as rel


def _deflection(x: dict[str, jax.Array]) -> jax.Array:
    outer, middle, inner = x["P1"] + x["P6"], x["P2"] + x["P5"], x["P3"] + x["P4"]
    chords = (36 * outer + 100 * middle + 140 * inner) / (x["E1"] * x["A1"])
    return chords + math.sqrt(2) * (2 * outer + 6 * middle + 10 * inner) / (x["E2"] * x["A2"])


def problem(name: str) -> rel.Problem:
    """The catalog's problem, with the same values of g."""
    original = rel.catalog.get(name).problem
    if not name.startswith("truss-"):
        return original
    limit = int(name.removeprefix("truss-")) / 100
    return rel.Problem(lambda x: limit - _deflection(x), original.inputs)
