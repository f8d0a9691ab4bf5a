"""The pathwise estimator: how fast the limit state sweeps probability as a parameter moves it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrel.gradients import boundary, minor_modes
from jaxrel.gradients.autodiff import block_size, length
from jaxrel.gradients.boundary import ENDS, NORMALS, Boundary, find_boundary
from jaxrel.gradients.controls import BATCHES_A_CONTROL, controlled
from jaxrel.gradients.error import Gradient, Resolution, is_well_sampled
from jaxrel.gradients.parameters import Parameters
from jaxrel.gradients.terms import Batches, Terms, total
from jaxrel.gradients.verification import (
    Probes,
    Verdict,
    calls_a_probe,
    may_mislead,
    parameter_gradients,
    probes_within,
    verify_gradients,
    verify_parameters,
)
from jaxrel.model.limit_state import LimitState
from jaxrel.result import FailureSample
from jaxrel.runtime.compiling import compiled, recipe
from jaxrel.runtime.loops import peek
from jaxrel.sampling.population import systematic

# A term varies by about half its mean, so this many points add under 2% to the error.
_POINTS = 1024
# A longer failure sample was drawn for a tight target, and gets twice the points.
_LONG_SAMPLE = 10_000
# A model too large to take 64 points at a time is slow, and gets half.
_LARGE_MODEL_BLOCK = 64
# The old points for each one that is added in a minor mode.
_OLD_TO_NEW = 4
# Of the sum of a derivative's terms: what the dropped ends may add to it.
_MOST_BIAS = 0.01
# A jump on less of the limit state than this is within the error of any derivative.
_NEGLIGIBLE = 1e-6


class Sizes(NamedTuple):
    """How many points the estimator takes."""

    kept: int
    """Of the failure sample."""
    verifies: bool
    """Whether JAX's derivatives may be wrong, and are held against the values."""

    @classmethod
    def usual(cls, limit_state: LimitState, failures: FailureSample) -> "Sizes":
        """Where the budget is ample."""
        kept = _POINTS * (2 if len(failures.weights) >= _LONG_SAMPLE else 1)
        is_large = block_size(limit_state) < _LARGE_MODEL_BLOCK
        return cls(kept // 2 if is_large else kept, may_mislead(limit_state))

    def within(self, calls: float, parameters: int) -> "Sizes":
        """Halved until they fit that many calls, or are too few for an error bar."""
        if self.calls(parameters) <= calls or self.added == NORMALS:
            return self
        return self._replace(kept=self.kept // 2).within(calls, parameters)

    @property
    def added(self) -> int:
        """The points in minor modes; and as many guide the lines and probe the derivatives."""
        return self.kept // _OLD_TO_NEW

    @property
    def ends(self) -> int:
        """Of the lines. G is evaluated in batches of this size."""
        return ENDS * (self.kept + self.added)

    def probes(self, parameters: int) -> int:
        """The points at which derivatives are held against values."""
        return probes_within(self.added, parameters) if self.verifies else 0

    def gradients(self, parameters: int) -> int:
        """The gradients of G that are taken before the terms are added up."""
        return (minor_modes.SEARCH_STEPS + 1) * self.added + self.ends + self.probes(parameters)

    def values(self, parameters: int) -> int:
        """The evaluations of G without a gradient."""
        in_batches = (minor_modes.BATCHES_DRAWN + boundary.STEPS) * self.ends
        return in_batches + (calls_a_probe(parameters) + 2) * self.probes(parameters)

    def calls(self, parameters: int) -> int:
        """The most that it costs. A gradient counts as a call too, and blocks are filled up."""
        return self.values(parameters) + self.gradients(parameters) + 2 * self.ends


class Pathwise(NamedTuple):
    """The estimate, which is NaN for the parameters in which JAX's derivatives will not do."""

    gradient: Gradient
    sample: FailureSample
    """The points that it used."""
    partition: minor_modes.Partition
    calls: Any
    gradient_calls: Any


@recipe
def pathwise_gradient(
    key: jax.Array,
    parameters: Parameters,
    failures: FailureSample,
    resolution: Resolution,
    guessed_speed: jax.Array,
    sizes: Sizes,
    batches: int,
) -> Pathwise:
    """The gradient of log pf. ``guessed_speed`` stands in where no point feels a parameter."""
    limit_state, sample = parameters.limit_state, _thinned(failures, sizes.kept)
    sample, partition = minor_modes.with_minor_modes(
        key, limit_state, sample, resolution, sizes.added, sizes.ends, sizes.verifies
    )
    ends = find_boundary(limit_state, sample, sizes.added)
    sums, summed = _total(ends.terms, parameters, batches)
    probes = sizes.probes(parameters.size)
    verdict = _verified(parameters, *_probes(ends, probes)) if probes else None
    # A shift also moves the steps of a discrete input, at which no line finds an end.
    has_controls = BATCHES_A_CONTROL * limit_state.dim <= batches and not limit_state.inputs.steps
    quieter = _controlled(sums, sample, ends) if has_controls else None
    gradient = _judged(sums, quieter, verdict, ends.dropped, resolution, guessed_speed)
    gradient_calls = peek(summed) + sizes.gradients(parameters.size)
    calls = gradient_calls + sizes.values(parameters.size)
    return Pathwise(gradient, sample, partition, calls, gradient_calls)


@recipe
def boundary_terms(limit_state: LimitState, failures: FailureSample) -> Terms:
    """Points of the limit state, with the change of log pf for a unit change of G at each."""
    sample = _thinned(failures, 2 * _POINTS)
    return find_boundary(limit_state, sample, NORMALS).terms


@compiled
def _thinned(failures: FailureSample, n: int) -> FailureSample:
    """The sample drawn down or up to one size."""
    sizes = jnp.abs(failures.weights)
    kept = systematic(sizes, n)
    weights = jnp.sign(failures.weights[kept]) * sizes.sum() / n
    return FailureSample(failures.u[kept], None, weights, jnp.zeros((n, 0)), failures.group[kept])


@compiled
def _probes(ends: Boundary, n: int) -> tuple[Probes, jax.Array, jax.Array]:
    """Ends that matter to their own points, whatever those weigh; with ∇G and their directions."""
    rows = systematic(jnp.minimum(ends.density, 1.0), n)
    gradients = ends.gradients[rows]
    return Probes(ends.terms.points[rows], length(gradients)), gradients, ends.along[rows]


@compiled
def _total(terms: Terms, parameters: Parameters, batches: int) -> tuple[Batches, jax.Array]:
    block = block_size(parameters.limit_state)
    return total(terms, lambda u: parameter_gradients(parameters, u), block, batches)


@compiled
def _verified(
    parameters: Parameters, probes: Probes, gradients: jax.Array, along: jax.Array
) -> Verdict:
    verdict = verify_parameters(parameters, probes)
    in_u = verify_gradients(parameters, probes, gradients, along)
    return verdict._replace(confirmed=verdict.confirmed & in_u)


_controlled = compiled(controlled)


@compiled
def _judged(
    sums: Batches,
    quieter: Batches | None,
    verdict: Verdict | None,
    dropped: jax.Array,
    resolution: Resolution,
    guessed_speed: jax.Array,
) -> Gradient:
    """The ends that were dropped are taken to move as fast as the others."""
    gross = jnp.abs(sums.totals).sum(axis=0)
    speed, bias, sound = guessed_speed, dropped * gross, dropped < _MOST_BIAS
    if verdict is not None:
        # A jump may follow a parameter that moves little else.
        speed = jnp.where(verdict.speed > 0, verdict.speed, guessed_speed)
        bias = dropped * resolution.beta * speed
        sound = verdict.confirmed & ((dropped < _NEGLIGIBLE) | (bias < _MOST_BIAS * gross))
    gradient = Gradient.of(sums, resolution, speed, bias)
    if quieter is not None:
        other = Gradient.of(quieter, resolution, speed, bias)
        gradient = gradient.or_better(other.where(is_well_sampled(sums)))
    return gradient.where(sound)
