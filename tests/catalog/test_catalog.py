import jax
import numpy as np
import pytest
from scipy import stats

from jaxrel import catalog
from jaxrel.catalog.truss import deflection

PLANAR = [name for name in catalog.names() if catalog.get(name).problem.inputs.dim == 2]


@pytest.mark.parametrize("name", PLANAR)
def test_planar_references_match_quadrature(name):
    entry = catalog.get(name)
    # A lattice at an odd angle crosses straight limit states evenly.
    line, (c, s) = np.linspace(-7.5, 7.5, 1201), (np.cos(0.4), np.sin(0.4))
    u = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2) @ [[c, s], [-s, c]]
    values = jax.jit(lambda u: jax.vmap(entry.problem.g)(entry.problem.inputs.from_normal(u)))(u)
    failed = u[np.asarray(values) <= 0]
    pf = stats.norm.pdf(failed).prod(axis=1).sum() * (line[1] - line[0]) ** 2
    assert pf == pytest.approx(entry.reference, rel=0.01)


@pytest.mark.parametrize("name", ["rackwitz-50", "roof-truss", "rp8", "rp63", "two-dof-15"])
def test_other_references_match_sampling(name, key):
    entry, n = catalog.get(name), 200_000
    u = np.random.default_rng(0).standard_normal((n, entry.problem.inputs.dim))
    values = jax.jit(lambda u: jax.vmap(entry.problem.g)(entry.problem.inputs.from_normal(u)))(u)
    assert abs(np.sum(values <= 0) - n * entry.reference) < 4 * np.sqrt(n * entry.reference)


def test_hard_references_match_closed_forms():
    tail = stats.norm.sf
    bent = stats.norm.expect(lambda v: tail(4 + 2.5 * v**2), epsabs=0)
    exact = {
        "bent-100": bent,
        "bent-1000": bent,
        "weakest-of-50": 1 - (1 - tail(4.5)) ** 50,
        "hidden-mode-20": 1 - (1 - tail(4.5)) * (1 - tail(3.8)),
        "sphere-10": stats.chi2(10).sf(40),
        "plane-1000": tail(200 / 1000**0.5),
    }
    references = {name: catalog.get(name).reference for name in exact}
    assert references == pytest.approx(exact, rel=1e-4, abs=0)
    assert set(exact) < set(catalog.names(hard=True)) - set(catalog.names(hard=False))


def test_the_truss_agrees_with_virtual_work(key):
    x = catalog.get("truss-12").problem.inputs.sample(key, 5)
    pairs = np.array([x[f"P{i}"] + x[f"P{7 - i}"] for i in (1, 2, 3)]).T
    chords = pairs @ [36, 100, 140] / (x["E1"] * x["A1"])
    diagonals = 2**0.5 * pairs @ [2, 6, 10] / (x["E2"] * x["A2"])
    np.testing.assert_allclose(jax.vmap(deflection)(x), chords + diagonals, rtol=1e-10)


def test_an_unknown_name_gets_a_suggestion():
    with pytest.raises(ValueError, match="did you mean truss-1"):
        catalog.get("truss12")
