"""Say so when an eager ``jax.grad`` is about to return a derivative that is mostly noise."""

from collections.abc import Iterator

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxrel.errors import NoiseWarning, warn
from jaxrel.gradients.error import NOISE
from jaxrel.inputs import Inputs
from jaxrel.inputs.layout import Traced
from jaxrel.model.limit_state import LimitState

_NAMES_SHOWN = 5


def warn_of_noise(values: LimitState, errors: LimitState, given: LimitState) -> None:
    """Warn of the derivatives that lie within `NOISE` standard errors of 0.

    Both trees are like the limit state, and are 0 in the leaves that are held fixed. ``given`` is
    the limit state as it was made from the user's problem.
    """
    noisy = jax.tree.map(_is_noise, values, errors)
    names = [
        *_noisy_variables(noisy.inputs, given.inputs.layout.traced or {}),
        *_noisy_wholes(values.inputs, errors.inputs),
    ]
    if any(leaf.any() for leaf in jax.tree.leaves(noisy.model)):
        names.append("a parameter of g")
    if not names:
        return
    shown = ", ".join(names[:_NAMES_SHOWN]) + (" and others" if len(names) > _NAMES_SHOWN else "")
    remedy = "lower target_cov or raise max_calls"
    if not given.model.differentiable:
        remedy = "lower target_cov, use form, or take differences of pf with one key"
    warn(
        f"the noise exceeds the gradient of pf in {shown}: it is within {NOISE:g} standard errors "
        f"of 0, and its sign may be wrong. Unless it should be 0, {remedy}. sensitivity gives the "
        "standard errors",
        NoiseWarning,
    )


def _is_noise(value: ArrayLike, error: ArrayLike) -> np.ndarray:
    return np.asarray(np.abs(value) < NOISE * np.asarray(error))


def _noisy_variables(noisy: Inputs, traced: Traced) -> Iterator[str]:
    """Like inputs share their arrays, so an entry may be noise that nobody asked for."""
    if not any(leaf.any() for leaf in jax.tree.leaves((noisy.stacks, noisy.constants))):
        return
    for entry in noisy.layout.entries:
        leaves = [] if entry.kind == "field" else jax.tree.leaves_with_path(noisy._variable(entry))
        asked = traced.get(entry.name, [True] * len(leaves))
        for (path, leaf), is_asked in zip(leaves, asked, strict=False):
            if is_asked and leaf.any():
                parameter = getattr(path[-1], "key", None) if path else None
                yield f"{entry.label}.{parameter}" if parameter else entry.label


def _noisy_wholes(values: Inputs, errors: Inputs) -> Iterator[str]:
    """The arrays of a field or a dependence are derived from the user's, and judged as wholes."""
    for part, name in (("fields", "a random field"), ("dependence", "the dependence")):
        leaves = (jax.tree.leaves(getattr(tree, part)) for tree in (values, errors))
        pairs = zip(*leaves, strict=True)
        if any(_is_noise(np.linalg.norm(value), np.linalg.norm(error)) for value, error in pairs):
            yield name
