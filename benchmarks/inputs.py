"""Inputs: compile time against the number of variables, transform rates, and the copulas."""

import time
from collections.abc import Callable, Iterator

import jax
import numpy as np
import scipy.special
import scipy.stats

import jaxrel as rel
from benchmarks import harness

NORMAL = rel.Normal(mean=0.0, std=1.0)
MIXED = (rel.Normal, rel.LogNormal, rel.Gumbel, rel.Weibull)
FORMS: dict[str, Callable[[int], list]] = {
    "a list of lognormals": lambda n: [rel.LogNormal(mean=1.0 + i, cov=0.1) for i in range(n)],
    "a list of four families": lambda n: [MIXED[i % 4](mean=1.0 + i, cov=0.1) for i in range(n)],
    "one vector lognormal": lambda n: [rel.LogNormal(mean=1.0 + np.arange(n), cov=0.1)],
}


def copulas() -> list:
    families = (rel.GaussianCopula, rel.ClaytonCopula, rel.GumbelCopula, rel.FrankCopula)
    return [*(family(tau=0.5) for family in families), rel.StudentCopula(tau=0.5, dof=4)]


def compile_rows(forms: list[str]) -> Iterator[list]:
    def seconds(form: str, n: int) -> float:
        jax.clear_caches()
        marginals, start = FORMS[form](n), time.perf_counter()
        inputs = rel.Inputs(marginals)
        jax.jit(lambda own, u: own.from_normal(u).sum(-1)).lower(
            inputs, np.zeros((1000, n))
        ).compile()
        return time.perf_counter() - start

    for form in forms:
        few, many = (min(seconds(form, n) for _ in range(3)) for n in (10, 1000))
        yield [form, few, many, many / few]


def rate_rows(n: int, quick: bool) -> Iterator[list]:
    families = MIXED[:2] if quick else (*MIXED, rel.Exponential, rel.Gamma)
    pairs = {family.__name__: rel.Inputs([family(mean=1.0, cov=0.2)] * 2) for family in families}
    if not quick:
        others = {
            "Uniform": rel.Uniform(low=0.0, high=1.0),
            "Beta": rel.Beta(mean=0.3, cov=0.2),
            "Student": rel.Student(mean=0.0, std=1.0, dof=5),
            "Truncated Normal": rel.Truncated(NORMAL, low=-1.0),
        }
        pairs |= {name: rel.Inputs([marginal] * 2) for name, marginal in others.items()}
        pairs["Normal, `correlation=`"] = rel.Inputs([NORMAL] * 2, correlation={(0, 1): 0.5})
        for copula in copulas()[1:]:
            pairs[f"Normal, {type(copula).__name__}"] = rel.Inputs([NORMAL] * 2, copula=copula)
    u = jax.random.normal(jax.random.key(0), (n, 2))
    transform = jax.jit(rel.Inputs.basic_from_normal)
    for name, inputs in pairs.items():
        timing = harness.timed(lambda inputs=inputs: transform(inputs, u))
        yield [name, timing.first - timing.compiled, 1e9 * timing.compiled / u.size]


def copula_rows(n: int, quick: bool) -> Iterator[list]:
    u, depth = np.random.default_rng(0).normal(size=(n, 2)), 10.0
    log_tails = scipy.special.log_ndtr(-depth) + scipy.special.log_ndtr(u[:, 0])
    for copula in copulas()[1:2] if quick else copulas():
        transform = rel.Inputs([NORMAL] * 2, copula=copula).basic_from_normal
        row = [type(copula).__name__, f"{scipy.stats.kendalltau(*transform(u).T).statistic:.3f}"]
        for side, exact in zip((-1, 1), copula.tail_dependence, strict=True):
            extreme = np.column_stack([-side * scipy.special.ndtri_exp(log_tails), u[:, 1]])
            share = np.mean(side * np.asarray(transform(extreme))[:, 1] > depth)
            row.append(f"{share:.3f} ({exact:.3f})")
        yield row


def main() -> None:
    quick = harness.parser(__doc__).parse_args().quick
    n = 1000 if quick else 100_000
    harness.print_environment()
    header = ["variables", "10 (s)", "1,000 (s)", "ratio"]
    harness.print_table(header, compile_rows(list(FORMS)[: 1 if quick else None]))
    harness.print_table(["inputs", "compile (s)", "ns a value"], rate_rows(n, quick))
    header = ["copula", "Kendall's τ", "lower tail (exact)", "upper tail (exact)"]
    harness.print_table(header, copula_rows(n, quick))


if __name__ == "__main__":
    main()
