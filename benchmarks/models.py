"""`estimate` on two models that are no formula, beside Monte Carlo and OpenTURNS."""

import time
from collections.abc import Iterator

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxrel as rel
from benchmarks import harness


def oscillator(pulses: int = 1000, step: float = 0.01) -> rel.Problem:
    """A Bouc-Wen oscillator of 1 Hz under white noise, whose displacement must stay under 0.33."""
    omega, damping, elastic, yielding = 2 * np.pi, 0.05, 0.1, 0.08
    times = step * np.arange(pulses + 1)

    def rates(t: jax.Array, state: jax.Array, force: jax.Array) -> jax.Array:
        x, v, z = state
        restoring = omega**2 * (elastic * x + (1 - elastic) * yielding * z)
        load = jnp.interp(t, times[1:], force)
        hysteresis = (v - abs(v) * z * abs(z) / 2 - v * z**2 / 2) / yielding
        return jnp.array([v, load - 2 * damping * omega * v - restoring, hysteresis])

    def g(u: jax.Array) -> jax.Array:
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(rates),
            diffrax.Heun(),
            t0=0.0,
            t1=times[-1],
            dt0=step,
            y0=jnp.zeros(3),
            args=0.5 * u / step**0.5,
            saveat=diffrax.SaveAt(steps=10),
            max_steps=pulses,
            throw=False,
        )
        return 0.33 - jnp.max(jnp.abs(solution.ys[:, 0]))

    return rel.Problem(g, [rel.Normal(mean=np.zeros(pulses), std=1.0)])


def pile(elements: int = 1000) -> rel.Problem:
    """A 20 m pile of bar elements on springs of a lognormal field. It may settle by 21 mm."""
    length, axial = 20.0 / elements, 2e6
    depths = length * (np.arange(elements) + 0.5)
    soil = rel.LogNormal(mean=1e4, cov=0.6)
    field = rel.RandomField(soil, points=depths, length=2.0, kernel="exponential", terms=elements)

    def g(x: dict) -> jax.Array:
        own, shared = (
            axial / length + x["soil"] * length / 3,
            x["soil"] * length / 6 - axial / length,
        )
        diagonal = jnp.pad(own, (0, 1)) + jnp.pad(own, (1, 0))
        bands = jnp.pad(shared, (1, 0)), diagonal, jnp.pad(shared, (0, 1))
        forces = jnp.zeros((elements + 1, 1)).at[0].set(x["load"])
        return 0.021 - jax.lax.linalg.tridiagonal_solve(*bands, forces)[0, 0]

    return rel.Problem(g, {"soil": field, "load": rel.Gumbel(mean=1200.0, cov=0.15)})


def openturns_subset(problem: rel.Problem, n: int) -> tuple[float, float, int]:
    """pf, its reported error and the calls, with the same compiled model."""
    import openturns as ot

    dim, G = (
        problem.inputs.dim,
        jax.jit(jax.vmap(lambda u: problem.g(problem.inputs.from_normal(u)))),
    )
    function = ot.PythonFunction(
        dim, 1, func_sample=lambda u: np.asarray(G(np.asarray(u)))[:, None]
    )
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(dim)))
    algorithm = ot.SubsetSampling(ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0))
    algorithm.setBlockSize(n // 10)
    algorithm.setMaximumOuterSampling(10)
    ot.RandomGenerator.SetSeed(0)
    algorithm.run()
    result = algorithm.getResult()
    pf = result.getProbabilityEstimate()
    return pf, result.getStandardDeviation() / pf, function.getEvaluationCallsNumber()


def rows(name: str, problem: rel.Problem, samples: int, level: int) -> Iterator[list]:
    def by(method, **options):
        result = method(jax.random.key(0), problem, **options)
        label = getattr(result, "choice", result.method)
        return label, result.pf, result.cov, result.n_calls, result.n_gradient_calls

    for label, analyse in {
        "`estimate`: {}": lambda: by(rel.estimate, minimise="calls"),
        "`{}`": lambda: by(rel.monte_carlo, n=samples),
        "OpenTURNS' {}": lambda: ("subset", *openturns_subset(problem, level), 0),
    }.items():
        start = time.perf_counter()
        method, pf, cov, *calls = analyse()
        yield [
            name,
            label.format(method),
            f"{pf:.3g}",
            f"{cov:.1%}",
            *calls,
            time.perf_counter() - start,
        ]


def main() -> None:
    models = {"oscillator": oscillator, "pile": pile}
    parser = harness.parser(__doc__)
    parser.add_argument("--models", nargs="+", choices=models, default=list(models))
    parser.add_argument("--samples", type=int, default=400_000)
    options = parser.parse_args()
    harness.print_environment()
    header = ["Model", "Method", "pf", "cov", "Calls", "Gradients", "Seconds"]
    if options.quick:
        harness.print_table(header, rows("pile", pile(20), 100_000, 1000))
        return
    found = (row for n in options.models for row in rows(n, models[n](), options.samples, 10_000))
    harness.print_table(header, found)


if __name__ == "__main__":
    main()
