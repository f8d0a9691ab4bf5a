"""One of every kind of thing that jaxrel stores.

`python tests/release/stored.py FOLDER`, with a release on the path, writes that release's
fixtures, and in `figures.json` what the release made of each.
"""

import json
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxrel as rel

NORMALS = {"R": rel.Normal(mean=5.0, std=1.0), "S": rel.Normal(mean=1.0, std=1.0)}
POINTS = {"R": np.array([4.0, 2.5]), "S": np.array([1.5, 2.7]), "T": np.eye(2, 6)}


def margin(x):
    return x["R"] - x["S"] - 0.3 * np.sin(x["S"])


def own_kernel(r):
    return jnp.exp(-r) * (1 + r)


def own_trend(x):
    return jnp.array([1.0, x[0]])


def conditional_inputs():
    return rel.Inputs(
        {**NORMALS, "S": rel.Conditional(lambda x: rel.Normal(mean=0.2 * x["R"], std=1.0))}
    )


def supplied(name):
    """What `load` must be given for the fixture of that name."""
    if name == "own_kernel_and_trend":
        return {"kernel": own_kernel, "trend": own_trend}
    return {"inputs": conditional_inputs()} if name == "conditional" else {}


def figures(value):
    """All that a user can read from a loaded value, as plain numbers and text."""
    found = {}
    if isinstance(value, rel.Inputs):
        found["x"] = value.from_normal(np.cos(np.arange(value.dim)))
    elif isinstance(value, rel.Marginal):
        found["x"] = value.from_normal(np.array([-2.0, 0.3, 3.0]))
    if hasattr(value, "to_dict"):
        found["exported"] = value.to_dict()
        found["exported"].pop("message", None)
    if getattr(value, "failures", None) is not None:
        found["failures"] = jax.tree.map(np.sum, (value.failures.x, value.failures.weights))
    surrogate = getattr(value, "surrogate", value)
    if hasattr(surrogate, "predict"):
        names = surrogate.x if isinstance(surrogate.x, dict) else NORMALS
        found["prediction"] = surrogate.predict({name: POINTS[name] for name in names})
    return jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), found)


def inputs():
    moments = {"mean": 3.0, "std": 0.5}
    normal = rel.Normal(**moments)
    by_moments = "Normal LogNormal Gumbel GumbelMin Weibull Frechet Gamma Logistic"
    marginals = {name: getattr(rel, name)(**moments) for name in by_moments.split()} | {
        "GEV": rel.GEV(**moments, shape=0.1),
        "Student": rel.Student(**moments, dof=5.0),
        "Beta": rel.Beta(**moments, high=9.0),
        "Exponential": rel.Exponential(mean=2.0),
        "Rayleigh": rel.Rayleigh(mean=2.0),
        "Uniform": rel.Uniform(low=1.0, high=2.0),
        "Triangular": rel.Triangular(low=1.0, mode=1.2, high=2.0),
        "Pareto": rel.GeneralizedPareto(scale=1.0, shape=0.1),
        "Discrete": rel.Discrete(values=[1.0, 4.0], probabilities=[0.3, 0.7]),
        "Bernoulli": rel.Bernoulli(p=0.4),
        "Binomial": rel.Binomial(n=9, p=0.4),
        "Poisson": rel.Poisson(mean=3.0),
        "Truncated": rel.Truncated(normal, low=2.5),
        "Mixture": rel.Mixture([normal, 0.0], [0.7, 0.3]),
        "Maximum": rel.Maximum(normal, 50),
        "Minimum": rel.Minimum(normal, 50),
        "recognised": stats.truncnorm(-1.0, 2.0),
        "tabulated": stats.nbinom(4, 0.5),
        "constant": 7.0,
        "field": rel.RandomField(normal, points=np.arange(6.0), length=3.0, terms=3),
    }
    yield "marginals", rel.Inputs(marginals)
    yield "marginal", rel.Weibull(**moments)
    copulas = [
        rel.GaussianCopula(tau=0.3, variables=(0, 1)),
        rel.StudentCopula(tau=0.3, dof=4.0, variables=(2, 3)),
        rel.ClaytonCopula(tau=0.3, variables=(4, 5)),
        rel.GumbelCopula(tau=0.3, variables=(6, 7)),
        rel.FrankCopula(tau=0.3, variables=(8, 9)),
    ]
    yield "copulas", rel.Inputs([normal] * 10, copula=copulas)
    skewed = {"a": rel.LogNormal(**moments), "b": rel.Gumbel(**moments)}
    yield "nataf", rel.Inputs(skewed, correlation={("a", "b"): 0.5})
    coupons = np.random.default_rng(0).lognormal(5.9, 0.06, 20)
    yield "predictive", rel.fit(coupons, rel.LogNormal).predictive(jax.random.key(0), draws=2000)


def surrogates():
    x = dict(zip("RS", np.random.default_rng(0).normal(3.0, 1.5, (2, 12)), strict=True))
    y = margin(x)
    slopes = {"R": np.ones(12), "S": -1 - 0.3 * np.cos(x["S"])}
    yield "kriging", rel.kriging.fit(x, y, "matern32", "quadratic")
    yield "kriging_with_gradients", rel.kriging.fit(x, y, "squared_exponential", gradients=slopes)
    yield "own_kernel_and_trend", rel.kriging.fit(x, y, own_kernel, own_trend)
    yield "pck", rel.pck.fit(x, y, NORMALS)


def results(key):
    def bar(shift=0.0, inputs=NORMALS):
        return rel.Problem(lambda x: x["R"] - x["S"] + 0.1 * x["S"] ** 2 + shift, inputs)

    def modes(x):
        return jnp.array([x["R"] - x["S"], x["R"] - 3.0, 3.0 - x["S"]])

    def creased(x):
        return min(x["R"] - x["S"], 3.0 - x["T"].mean() * 2.5, 3.0 + x["T"][0] - x["T"][1])

    def undefined(x):
        return np.nan if x["S"] > 3.8 else margin(x)

    @rel.estimator
    def own(key, G):
        u = 2 * jax.random.normal(key, (200, G.dim))
        values, G = G.evaluate(u)
        return rel.parts.weighted_estimate(G, u, values, G.dim * np.log(2) - 0.375 * (u**2).sum(1))

    problem, system = bar(), rel.Problem(modes, NORMALS, system=rel.AtLeast(2))
    rough = {"target_cov": 0.3}
    for name in ("estimate", "sis", "subset", "cross_entropy", "subspace_sampling"):
        yield name, getattr(rel, name)(key, problem, **rough)
    for name in ("importance_sampling", "line_sampling", "directional_sampling"):
        yield name, getattr(rel, name)(key, problem, **rough)
    series = rel.Problem(modes, NORMALS, system="series")
    yield "union_sampling", rel.union_sampling(key, series, **rough)
    yield "monte_carlo", rel.monte_carlo(key, system, n=2000)
    yield "conditional", rel.monte_carlo(key, bar(-2.0, conditional_inputs()), n=200)
    yield "own_estimator", own(key, problem)
    yield "form", (form := rel.form(problem))
    yield "multi_form", rel.multi_form(key, series)
    yield "sorm", rel.sorm(problem)
    yield "meta_is", (learnt := rel.meta_is(key, problem, **rough))
    yield "ak_mcs_of_a_system", rel.ak_mcs(key, system, max_calls=30)
    yield "ak_mcs_with_pck", rel.ak_mcs(key, problem, surrogate="pck")
    wide = NORMALS | {"T": rel.Normal(mean=np.zeros(6), std=1.0)}
    box = rel.Problem(rel.BlackBox(creased), wide)
    yield "ak_mcs_with_planes", rel.ak_mcs(key, box, max_calls=150)
    with_nan = rel.Problem(rel.BlackBox(undefined), NORMALS, on_nan="fail")
    yield "ak_mcs", rel.ak_mcs(key, with_nan, max_calls=40)
    yield (
        "estimate_of_a_box",
        rel.estimate(key, rel.Problem(rel.BlackBox(margin), NORMALS), **rough),
    )
    yield "quantile", rel.quantile(key, problem, 0.01)
    yield "surrogate", learnt.surrogate
    yield "sensitivity", rel.sensitivity(learnt, problem)
    yield "sobol", rel.sobol(learnt, problem, total=False)
    yield "update", rel.update(key, problem, lambda x: -((x["R"] - 4.5) ** 2), **rough)
    yield "exceedance", rel.exceedance(key, problem, [0.0, 1.0], **rough)
    yield "fragility", rel.fragility(key, bar, [0.0, -1.0], **rough)
    yield "lifetime", rel.lifetime(key, series, [1.0, 2.0, 3.0], **rough)
    yield "inverse_form", rel.inverse_form(problem, 3.0)
    yield "partial_factors", rel.partial_factors(form, problem, {"R": 4.0, "S": 2.0})
    yield "pf_bounds", rel.pf_bounds(key, bar, -1.0, 0.0, n_starts=2, **rough)
    yield "rbdo", rel.rbdo(key, lambda shift: shift, rel.Constraint(bar, beta=3.0), 1.0, **rough)


def write_store(key, path):
    """Runs of a black box with and without a tag, a finished study, and a half-told one."""
    for tag in ("", "mesh 2"):
        rel.form(rel.Problem(rel.BlackBox(margin, store=path, tag=tag), NORMALS))
    finished = rel.Study(key, NORMALS, store=path, tag="finished")
    while not finished.done:
        x = finished.ask()
        finished.tell(x, margin(x))
    half = rel.Study(key, NORMALS, store=path, tag="half told", batch=4)
    x = half.ask()
    half.tell(x, margin(x))
    x = {name: column[:2] for name, column in half.ask().items()}
    half.tell(x, margin(x))
    return {"finished": float(finished.result.pf), "waiting": half.ask()["R"].tolist()}


def main(folder):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    key, recorded = jax.random.key(0), {}
    for name, value in (*inputs(), *surrogates(), *results(key)):
        rel.save(value, folder / f"{name}.jaxrel")
        recorded[name] = figures(value)
    recorded["store"] = write_store(key, folder / "runs.sqlite")
    lines = (f"{json.dumps(name)}: {json.dumps(found)}" for name, found in recorded.items())
    (folder / "figures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
