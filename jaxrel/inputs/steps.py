"""What derivatives of pf must know of inputs whose transform has steps."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .conditional import Dependent
from .layout import Entry
from .normal_tails import log_cdf, log_pdf
from .stacking import Structure


def moved_score(score: Array, below: Array, at: Array) -> Array:
    """A score within an atom's span, which keeps its share of the span's probability as that moves.

    The value and that share together have a density, so they have a score function even under a
    copula, where the value alone has only an integral.
    """
    side = jnp.where(score < 0, 1.0, -1.0)
    logs = log_cdf(side * jnp.stack([score, below, at]))
    unit = jax.lax.stop_gradient(logs.max(0))
    here, start, end = jnp.exp(logs - unit)
    share = jax.lax.stop_gradient(jnp.where(end == start, 0.5, (here - start) / (end - start)))
    tail = start + share * (end - start)
    return score + side * jnp.exp(unit - log_pdf(score)) * (tail - jax.lax.stop_gradient(tail))


def moves_steps(inputs: Structure, moving: Any) -> bool:
    """Whether a leaf in ``moving``, a part of ``inputs``, can shift a step in normal space."""

    def holder(entry: Entry) -> Any:
        if entry.kind == "constant":
            return moving.constants
        return (moving.fields if entry.kind == "field" else moving.stacks)[entry.block]

    suspects: list[Any] = []
    reached: set[Entry] = set()
    for entry in reversed(inputs.layout.entries):
        stack = inputs.stacks[entry.block] if entry.kind == "marginal" else None
        stepped = stack is not None and stack._has_steps()
        if entry in reached or (stepped and entry.conditional):
            reached.update(stack.parents if isinstance(stack, Dependent) else ())
            suspects += [holder(entry), moving.dependence]
        elif stack is not None and stepped:
            # What moves an atom leaves its probability alone, and the other way round.
            leaves = jax.tree.leaves(holder(entry), is_leaf=lambda leaf: leaf is None)
            flags = jax.tree.leaves(stack._needs_pathwise(), is_leaf=lambda leaf: leaf is None)
            suspects += [leaf for leaf, flag in zip(leaves, flags, strict=True) if not flag]
            suspects.append(moving.dependence)
    return bool(jax.tree.leaves(suspects))
