"""Check the shell model, then compare the methods on the random roof."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np

import jaxrel as rel
from benchmarks import harness
from benchmarks.shell_roof import checks
from benchmarks.shell_roof.roof import COARSE, ELEMENTS, Roof

FINE = (12, 16)
PARTS = ("model", "multi_form", "subset", "meta_is")


def mesh_rows(meshes: list[tuple[int, int]]) -> Iterator[list]:
    for elements in meshes:
        roof, sag = Roof(elements), checks.standard_deflection(elements)
        at_median = jax.jit(roof.capacities)(roof.inputs.from_normal(np.zeros(roof.inputs.dim)))
        yield [
            "{} × {}".format(*elements),
            roof.mesh.size,
            f"{sag:.4f} ({sag / checks.STANDARD_DEFLECTION - 1:+.1%})",
            f"{roof.buckling_loads[0]:.4f}",
            f"{at_median.min():.4f}",
        ]


def check_model(roof: Roof, quick: bool) -> None:
    header = ["elements", "unknowns", "standard test", "buckling load", "capacity"]
    harness.print_table(header, mesh_rows([COARSE] if quick else [COARSE, ELEMENTS, FINE]))
    if not quick:
        u = 1.5 * np.random.default_rng(0).normal(size=(50, roof.inputs.dim))
        print(f"Largest error of the Lanczos buckling load: {checks.buckling_error(roof, u):.0e}\n")
    print(roof.inputs, end="\n\n")


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, help="run these parts alone")
    parser.add_argument("--keys", type=int, default=1, help="runs of each sampling method")
    parser.add_argument("--picture", type=Path, help="where to draw the first design point")
    options = parser.parse_args()
    parts = options.only or (PARTS[:1] if options.quick else PARTS)
    if options.picture and "multi_form" not in parts:
        parser.error("--picture needs the part multi_form")
    harness.print_environment()
    roof = Roof(COARSE if options.quick else ELEMENTS)
    problem, results = roof.problem(), {}
    if "model" in parts:
        check_model(roof, options.quick)

    def row(name: str, seed: int, method: Callable[..., rel.Result], **settings: object) -> list:
        start = time.process_time()
        results[name] = result = jax.block_until_ready(
            method(jax.random.key(seed), problem, **settings)
        )
        sampled = np.isfinite(result.cov)
        return [
            f"`{name}`",
            str(seed),
            f"{result.pf:.2e}",
            "{:.2e} to {:.2e}".format(*result.interval()) if sampled else "–",
            f"{result.cov:.1%}" if sampled else "–",
            f"{int(result.n_calls):,}",
            f"{time.process_time() - start:.0f}",
            result.status.name.lower(),
        ]

    def rows() -> Iterator[list]:
        if "multi_form" in parts:
            yield row("multi_form", 0, rel.multi_form)
            found = results["multi_form"]
            yield row(
                "importance_sampling", 0, rel.importance_sampling, form=found, target_cov=0.03
            )
        for seed in range(options.keys * ("subset" in parts)):
            yield row("subset", seed, rel.subset, n=5000)
        for seed in range(options.keys * ("meta_is" in parts)):
            yield row("meta_is", seed, rel.meta_is, target_cov=0.1, max_calls=3000)

    if set(parts) - {"model"}:
        header = ["method", "key", "pf", "95% interval", "cov", "calls", "CPU seconds", "status"]
        harness.print_table(header, rows())
    if "multi_form" in parts:
        print(found := results["multi_form"])
    if options.picture:
        from benchmarks.shell_roof.picture import draw

        title = f"A most probable failure configuration, β = {found.betas[0]:.2f}"
        draw(roof, found.design_point, f"{title}. The cross marks first yield.", options.picture)


if __name__ == "__main__":
    main()
