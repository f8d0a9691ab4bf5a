"""Line sampling as `estimate` tries it: method C on the paraboloid of `subspace_sampling`."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxrel.methods.line_sampling import Spread, least_calls, line_terms
from jaxrel.methods.updating import Terms
from jaxrel.model.counted import CountedLimitState
from jaxrel.runtime.compiling import compiled, recipe
from jaxrel.runtime.loops import peek
from jaxrel.runtime.namespace import choose
from jaxrel.sampling.checked import Checked, Demand
from jaxrel.sampling.draws import split
from jaxrel.sampling.history import SimulationResult
from jaxrel.sampling.subspace import Paraboloids, SubspaceMixture
from jaxrel.sampling.until import sample_until
from jaxrel.search.centres import Centres
from jaxrel.status import Status

CALLS_A_LINE = 12
_WIDEST_VARIANCE = 1.5
"""Of v along an axis. At 2, lines that ignored the bend would have no finite variance."""


@recipe
def sample_lines(
    key: jax.Array, G: CountedLimitState, shape: Paraboloids, demand: Demand, wanted: Any
) -> SimulationResult:
    """Batches of lines until the target is met, or their variance proves more than tolerable.

    None is drawn if there are several design points, or the limit state bends far toward the
    origin: a few rare lines then carry percents of pf, which a sample this small does not show.
    """
    centres, spread, suits = _about(shape)
    wanted = wanted & peek(suits)

    def add_batch(key: jax.Array, checked: Checked, G: CountedLimitState) -> tuple[Checked, Any]:
        line_key, keep_key = split(key)
        terms, G = line_terms(line_key, G, centres, spread, demand.size)
        return _with_lines(keep_key, checked, terms, demand), G

    none = Checked.empty(demand, G.dim, G.limit_state.shown_components)
    checked, G = sample_until(
        key, G, none, add_batch, lambda s, _: wanted & s.unfinished, least_calls(G, demand.size)
    )
    return checked.result("line_sampling", G.tally, Status.CONVERGED.value, 0.0)


@compiled
def _about(shape: Paraboloids) -> tuple[Centres, Spread, jax.Array]:
    alpha, axes = shape.frame[:1, 0], shape.frame[:1, 1:].mT
    variances, one = SubspaceMixture.about(shape).variances[:1, 1:], jnp.ones(1)
    centres = Centres(alpha, shape.beta[:1], one, one[:, None], jnp.isinf(shape.beta[0]))
    suits = (jnp.isfinite(shape.beta).sum() == 1) & (variances.max() <= _WIDEST_VARIANCE)
    return centres, Spread.of(axes, variances), suits


@compiled
def _with_lines(key: jax.Array, checked: Checked, terms: Terms, demand: Demand) -> Checked:
    sample = checked.sample.add(key, terms.points, terms.log_failed)
    return choose(terms.complete, Checked.of_independent(sample, demand), checked)
