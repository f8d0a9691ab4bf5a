"""Every family against mpmath, far into both tails and in both precisions."""

import functools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from tests.inputs.references import DIGITS, FAMILIES

SCORES = np.array([0.01, 0.7, 2.0, 3.5, 4.4, 5.0, 6.5, 8.5, 12.0, 20.0, 30.0])
# The furthest score, the relative error allowed in x and in u, and the smallest usable value.
LIMITS = {"float64": (30.0, 1e-9, 1e-9, 1e-290), "float32": (8.5, 1e-4, 1e-4, 1e-30)}
# These share their numerics with a family that is also tried in float32.
ONLY_FLOAT64 = {"GumbelMin", "Exponential", "Rayleigh", "Frechet", "Truncated LogNormal"}
CASES = [(name, "float64") for name in FAMILIES]
CASES += [(name, "float32") for name in FAMILIES if name not in ONLY_FLOAT64]


@jax.jit
def _transforms(marginal, u):
    x, slope = jax.jvp(marginal.from_normal, (u,), (jnp.ones_like(u),))
    return x, slope, marginal.to_normal(x), marginal.log_prob(x)


@functools.cache
def evaluated(name, precision):
    """For each point: the reference's tails as a function of x, u, and what jaxrel computed."""
    build, reference, parameters = FAMILIES[name]
    parameters = {key: np.array(value, precision) for key, value in parameters.items()}
    scores = SCORES[LIMITS[precision][0] >= SCORES]
    u = np.concatenate([-scores, scores]).astype(precision)
    with jax.enable_x64(precision == "float64"):
        marginal = build(**parameters)
        found = _transforms(marginal, np.tile(u[:, None], marginal.shape))
    found = np.array(found, float)
    return [
        (
            functools.partial(reference, **{k: mp.mpf(float(v[j])) for k, v in parameters.items()}),
            *map(mp.mpf, (float(u[i]), *found[:, i, j])),
        )
        for i, j in np.ndindex(found.shape[1:])
    ]


def lies_between(u, first, last):
    """Whether Φ(u) is between two points' CDFs, compared on its small side."""
    if u < 0:
        return first[0] <= mp.ncdf(u) <= last[0]
    return first[1] >= mp.ncdf(-u) >= last[1]


@pytest.fixture(autouse=True)
def digits():
    with mp.workdps(DIGITS):
        yield


@pytest.mark.parametrize(("name", "precision"), CASES)
def test_from_normal(name, precision):
    _, tolerance, _, tiny = LIMITS[precision]
    for tails, u, x, slope, *_ in evaluated(name, precision):
        # Where x passes through zero, its error is relative to its rate of change.
        slack = tolerance * max(abs(x), slope if abs(u) < 3 else 0) + tiny
        assert lies_between(u, tails(x - slack), tails(x + slack)), (tails.keywords, u, x)
        assert mp.isfinite(slope) and slope >= 0, (tails.keywords, u, x)


@pytest.mark.parametrize(("name", "precision"), CASES)
def test_to_normal_density_and_slope(name, precision):
    _, _, tolerance, tiny = LIMITS[precision]
    checked = 0
    for tails, u, x, slope, back, log_prob in evaluated(name, precision):
        rounding = 4 * float(np.finfo(precision).eps) * abs(x) + tiny
        left, here, right = tails(x - rounding), tails(x), tails(x + rounding)
        if not all((*left, *right)):
            continue  # x has rounded onto a bound, so it no longer holds u.
        where = (tails.keywords, u, x)
        slack = tolerance * max(abs(back), 1)
        side = int(u > 0)
        least, most = sorted((left[side], right[side]))
        assert mp.ncdf(-abs(back) - slack) <= most and mp.ncdf(-abs(back) + slack) >= least, where
        assert back * u > 0, where
        blur = abs(mp.log(right[2] / left[2])) + 10 * tolerance * (1 + u * u / 10)
        assert abs(log_prob - mp.log(here[2])) <= blur, where
        assert abs(mp.log(slope * here[2] / mp.npdf(u))) <= 10 * blur, where
        checked += 1
    assert checked > len(evaluated(name, precision)) / 3
