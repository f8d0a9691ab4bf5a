"""JAX's derivatives of G, held against the values of G, which are the truth.

JAX sees no slope in a bisection, a rounding or a ``stop_gradient``, and takes a custom rule on
trust. A central difference contradicts it if they differ by more than the second difference, which
is as large as any error that a kink, a curvature or rounding can cause.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.gradients.autodiff import block_size, map_in_blocks, parameter_differentiator
from jaxrel.gradients.parameters import Parameters
from jaxrel.gradients.terms import derivatives_at
from jaxrel.inputs.conditional import Dependent
from jaxrel.inputs.marginals.family import Family
from jaxrel.inputs.switches import may_hide_slopes
from jaxrel.model.limit_state import LimitState
from jaxrel.runtime.tracing import TracedFunction

# In standard deviations: long beside a solver's tolerance, and short beside any curvature.
_STEP = 0.02
# Of a parameter's own size, which is all there is to go by where JAX sees no effect.
_RELATIVE_STEP = 0.01
# More parameters than this are moved in groups, and one contradiction then counts against a group.
_GROUPS = 16
# A second difference is this much of an excuse: under rounding, it is 1.7 times the error.
_EXCUSE = 1.5
# Of the sum of the two changes, so that they may differ by 1%.
_TOLERANCE = 0.005
# Of the step: a change of G that is smaller than this is lost in single precision.
_FAINTEST = 0.05
# A second difference of this many steps is a jump; and one probe might have met a pole.
_JUMP, _FEWEST_JUMPS = 5.0, 2
# 128 MB for the probes' derivatives in every parameter.
_MOST_ELEMENTS, _FEWEST_PROBES = 2**24, 16


class Probes(NamedTuple):
    """Points at which to compare."""

    u: jax.Array
    scale: jax.Array
    """The change of G over one standard deviation."""


class Verdict(NamedTuple):
    """For each parameter."""

    confirmed: jax.Array
    continuous: jax.Array
    """Whether its step carried no jump of G across the probes."""
    speed: jax.Array
    """How far a unit of it moves the limit state where it acts, in standard deviations."""


def may_mislead(limit_state: LimitState) -> bool:
    """Whether G may jump, or have a slope that JAX does not see.

    It cannot if its formulas have no comparison, rounding or derivative rule, its marginals are of
    the standard families, and no NaN stands for a value.
    """
    inputs = limit_state.inputs
    marginals = [*inputs.stacks, *(field.marginal for field in inputs.fields)]
    plain = all(isinstance(own, Family | Dependent) for own in marginals)
    parts = jax.tree.leaves(limit_state, is_leaf=lambda part: isinstance(part, TracedFunction))
    hides = any(isinstance(part, TracedFunction) and may_hide_slopes(part) for part in parts)
    return hides or not plain or bool(inputs.steps) or limit_state.on_nan != "error"


def probes_within(wanted: int, parameters: int) -> int:
    """As many of the probes as there is room for."""
    return min(wanted, max(_FEWEST_PROBES, _MOST_ELEMENTS // parameters))


def calls_a_probe(parameters: int) -> int:
    """The evaluations of G in `verify_parameters`, of which one is with a gradient."""
    return 2 + 2 * min(parameters, _GROUPS)


def verify_parameters(parameters: Parameters, probes: Probes) -> Verdict:
    """Whether the values bear out JAX's derivative in each parameter. Use it in a step."""
    block, groups = block_size(parameters.limit_state), min(parameters.size, _GROUPS)
    derivatives = _derivatives(parameters, probes.u, block)
    speeds = jnp.nan_to_num(jnp.abs(derivatives) / probes.scale[:, None], posinf=0.0)
    fastest = speeds.max(axis=0)
    shares = jnp.where(fastest > 0, speeds / fastest, 0.0)
    speed = fastest * (shares**2).sum(axis=0) / jnp.maximum(shares.sum(axis=0), 1)

    group = np.arange(parameters.size) % groups
    # With mixed signs, the effects of a group's members add up as a root of their number.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], parameters.size)
    steps = _steps(parameters.values, speed * np.sqrt(parameters.size / groups)) * signs
    shifts = jnp.where(group == np.arange(groups)[:, None], steps, 0.0)

    def values_at(shift: jax.Array) -> jax.Array:
        return map_in_blocks(parameters.shifted(shift), probes.u, block)

    values = jax.lax.map(values_at, jnp.vstack([jnp.zeros_like(steps), shifts, -shifts]))
    here, ahead, behind = values[0], values[1 : 1 + groups], values[1 + groups :]
    predicted = shifts @ jnp.nan_to_num(derivatives).T
    confirmed = _agree(predicted, behind, here, ahead, probes.scale)
    jumps = _second_difference(behind, here, ahead) > _JUMP * _STEP * probes.scale
    return Verdict(confirmed[group], (jumps.sum(axis=1) < _FEWEST_JUMPS)[group], speed)


def verify_gradients(
    parameters: Parameters, probes: Probes, gradients: jax.Array, along: jax.Array
) -> jax.Array:
    """Whether the values bear out ∇G in these directions. It takes three calls a probe."""
    limit_state = parameters.limit_state
    points = probes.u + _STEP * np.array([-1.0, 0.0, 1.0])[:, None, None] * along
    values = map_in_blocks(limit_state, jnp.vstack(points), block_size(limit_state))
    behind, here, ahead = values.reshape(3, -1)
    predicted = _STEP * jnp.sum(gradients * along, axis=1)
    return _agree(predicted, behind, here, ahead, probes.scale)


def parameter_gradients(parameters: Parameters, u: jax.Array) -> jax.Array:
    """∂G / ∂θ, with a row for each point."""

    def value(moving: object, u: jax.Array) -> jax.Array:
        return eqx.combine(moving, parameters.fixed)(u)

    return derivatives_at(u, value, parameters, parameter_differentiator(*parameters))


def _derivatives(parameters: Parameters, u: jax.Array, block: int) -> jax.Array:
    return map_in_blocks(lambda point: parameter_gradients(parameters, point[None])[0], u, block)


def _steps(values: jax.Array, speed: jax.Array) -> jax.Array:
    """Steps that move the limit state by `_STEP` at most."""
    by_size = jnp.where(values == 0, jnp.inf, _RELATIVE_STEP * jnp.abs(values))
    steps = jnp.minimum(by_size, _STEP / speed)
    return jnp.where(jnp.isfinite(steps), steps, _RELATIVE_STEP)


def _second_difference(behind: jax.Array, here: jax.Array, ahead: jax.Array) -> jax.Array:
    return jnp.abs((ahead - here) + (behind - here)) / 2


def _agree(
    predicted: jax.Array, behind: jax.Array, here: jax.Array, ahead: jax.Array, scale: jax.Array
) -> jax.Array:
    """Whether the changes are as predicted, on average over the probes on the last axis."""
    change, second = (ahead - behind) / 2, _second_difference(behind, here, ahead)
    size = jnp.abs(predicted) + jnp.abs(change) + second
    excess = (jnp.abs(change - predicted) - _EXCUSE * second) / (size + _FAINTEST * _STEP * scale)
    felt = jnp.isfinite(excess) & (size > 0)
    return jnp.where(felt, excess, 0.0).sum(axis=-1) <= _TOLERANCE * felt.sum(axis=-1)
