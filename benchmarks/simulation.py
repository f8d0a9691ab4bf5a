"""Coverage, bias and cost of the simulation methods over the catalog, beside OpenTURNS."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

import jaxrel as rel
from benchmarks import closed_forms, harness

METHODS = ("sis", "cross_entropy", "subset", "monte_carlo", "estimate", "openturns")
_REFERENCE_ERROR = 0.05
_HEADER = ["Problem", "Converged", "Held", "Bias", "RMS error", "Calls", "Calls for 5%"]


class Summary(NamedTuple):
    """A method on a problem. Every figure but the first is over the runs that converged."""

    converged: float
    held: float
    bias: float
    error: float
    calls: float

    @property
    def cost(self) -> float:
        """The calls that a 5% error would take."""
        return self.calls * (self.error / _REFERENCE_ERROR) ** 2


@functools.cache
def _compiled_runs(method: str, names: tuple[str, ...]) -> Callable:
    """One program for problems of the same dimension: a method sees only G(u) in any case."""
    problems = [closed_forms.problem(name) for name in names]
    branches = [lambda u, p=p: p.g(p.inputs.from_normal(u)) for p in problems]
    inputs = rel.Inputs([rel.Normal(mean=0.0, std=1.0)] * problems[0].inputs.dim)

    @jax.jit
    def run(seed: int, which: int) -> jax.Array:
        problem = rel.Problem(lambda u: jax.lax.switch(which, branches, u), inputs)
        result = getattr(rel, method)(jax.random.key(seed), problem)
        return jnp.array([result.converged, result.pf, *result.interval(), result.n_calls])

    return run


def jaxrel_runs(method: str, name: str, keys: int) -> np.ndarray:
    """A row for each key: converged, pf, the interval's ends, calls."""
    dims = {other: rel.catalog.get(other).problem.inputs.dim for other in rel.catalog.names()}
    alike = tuple(other for other, dim in dims.items() if dim == dims[name])
    # Each problem has its own keys, so that the pooled coverage is of independent runs.
    first = keys * list(dims).index(name)
    run = _compiled_runs(method, alike)
    return np.array([run(seed, alike.index(name)) for seed in range(first, first + keys)])


def openturns_runs(name: str, keys: int) -> np.ndarray:
    """The same for OpenTURNS' subset sampling, with ten blocks of 1,000 a level."""
    from benchmarks import openturns_methods as methods

    pf, cov, calls = np.array([methods.seeded(methods.subset, s, name) for s in range(keys)]).T
    return np.column_stack([pf > 0, pf, pf * (1 - 1.96 * cov), pf * (1 + 1.96 * cov), calls])


def summarise(runs: np.ndarray, reference: float) -> Summary:
    """The figures of the runs that converged."""
    _, pf, low, high, calls = runs[runs[:, 0] > 0].T
    if len(pf) == 0:
        return Summary(0.0, *[np.nan] * 4)
    held = np.mean((low <= reference) & (reference <= high))
    error = harness.rms_error(pf, reference)
    return Summary(len(pf) / len(runs), held, pf.mean() / reference - 1, error, calls.mean())


def _percent(share: float, style: str = ".1%") -> str:
    return "–" if np.isnan(share) else format(share, style)


def _row(name: str, s: Summary) -> list:
    shares = [_percent(s.converged), _percent(s.held), _percent(s.bias, "+.1%"), _percent(s.error)]
    return [name, *shares, s.calls, s.cost]


def report(method: str, names: list[str], keys: int) -> None:
    """Print a method's table, and its figures over all problems."""
    summaries = []

    def rows():
        for name in names:
            external = method == "openturns"
            runs = openturns_runs(name, keys) if external else jaxrel_runs(method, name, keys)
            summaries.append(summarise(runs, rel.catalog.get(name).reference))
            yield _row(name, summaries[-1])
        if not (seen := [s for s in summaries if s.converged > 0]):
            return
        held = np.average([s.held for s in seen], weights=[s.converged for s in seen])
        converged = np.mean([s.converged for s in summaries])
        cost = harness.geometric_mean(s.cost for s in seen)
        yield ["all", _percent(converged), _percent(held), "", "", "", cost]

    print(f"### {method}, {keys} keys\n")
    harness.print_table(_HEADER, rows())


def extremes(keys: int) -> None:
    """`estimate` on a plane that is very far out, and on one in very many dimensions."""

    def rows():
        for dim, truth in ((2, 1e-15), (1000, 1e-6)):
            inputs, beta = [rel.Normal(mean=0.0, std=1.0)] * dim, -ndtri(truth)
            problem = rel.Problem(lambda u, beta=beta: beta - u.sum() / len(u) ** 0.5, inputs)
            found = (rel.estimate(jax.random.key(seed), problem) for seed in range(keys))
            runs = np.array([(r.converged, r.pf, *r.interval(), r.n_calls) for r in found], float)
            yield _row(f"{truth:g} in {dim:,} dimensions", summarise(runs, truth))

    harness.print_table(_HEADER, rows())


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--keys", type=int, default=200)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--problems", nargs="+", choices=rel.catalog.names())
    parser.add_argument("--extremes", action="store_true", help="run two extreme planes instead")
    options = parser.parse_args()
    harness.print_environment()
    if options.extremes:
        extremes(options.keys)
        return
    if options.quick:
        options.keys, options.methods, options.problems = 5, ["subset", "openturns"], ["parabola"]
    for method in options.methods:
        report(method, options.problems or rel.catalog.names(hard=False), options.keys)


if __name__ == "__main__":
    main()
