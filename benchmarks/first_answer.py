"""The time from a call to its result, in new processes, beside an earlier revision of jaxrel."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks import harness

ROOT = Path(__file__).parents[1]
METHODS, PROBLEMS = ("form", "estimate", "sis", "meta_is"), ("bar", "truss")
CASES = {
    "first": "Very first call",
    "process": "New process",
    "formula": "New formula",
    "again": "Same call again",
    "jit": "Under jit",
    "vmap": "Under vmap",
}

# It uses only released names, so that it runs on any revision.
_ANALYSES = """
import json, statistics, sys, time
import jax, jax.numpy as jnp, jaxrel as rel

jax.config.update("jax_enable_x64", True)
method, name, cases = getattr(rel, sys.argv[1]), sys.argv[2], sys.argv[3:]
key = jax.random.key(0)

def problem(formula, scale=1.0):
    if name == "bar":
        inputs = {"R": rel.LogNormal(mean=300.0, std=30.0), "F": rel.Normal(mean=75e3, std=5e3)}
        g = lambda x: x["R"] - x["F"] / (400.0 * scale)
    else:
        truss = rel.catalog.get("truss-12").problem
        inputs, g = truss.inputs, lambda x: truss.g(x) + 0.12 * (scale - 1)
    return rel.Problem([g, lambda x: 2 * g(x), lambda x: g(x) / 2][formula], inputs)

def analyse(key, problem):
    return (method(problem) if sys.argv[1] == "form" else method(key, problem)).pf

def seconds(call, *arguments):
    start = time.perf_counter()
    jax.block_until_ready(call(*arguments))
    return time.perf_counter() - start

def repeated(call, *arguments):
    times = [seconds(call, *arguments) for _ in range(4)][1:]
    while sum(times) < 1:
        times.append(seconds(call, *arguments))
    return statistics.median(times)

scaled = lambda key, scale: analyse(key, problem(0, scale))
measures = {
    "first": lambda: seconds(analyse, key, problem(0)),
    "again": lambda: repeated(analyse, key, problem(0)),
    "formula": lambda: seconds(analyse, key, problem(1)),
    "process": lambda: seconds(analyse, key, problem(2)),
    "jit": lambda: repeated(jax.jit(scaled), key, 1.0),
    "vmap": lambda: repeated(jax.vmap(scaled), jax.random.split(key, 8), jnp.linspace(1, 1.05, 8)),
}
print(json.dumps({case: measures[case]() for case in cases}))
"""

_FORMULAS = """
import gc, sys, jax, jax.numpy as jnp, jaxrel as rel
from pathlib import Path

jax.config.update("jax_enable_x64", True)
count, methods = int(sys.argv[1]), [rel.estimate, rel.sis, lambda _, p: rel.form(p)]
for i in range(count):
    dim, power = 2 + i % 7, 2 + i // 7
    g = lambda u: 4 - u.sum() / dim**0.5 + 0.1 * jnp.tanh(u[0]) ** power
    problem = rel.Problem(g, [rel.Normal(mean=0.0, std=1.0)] * dim)
    assert methods[i % 3](jax.random.key(i), problem).converged
    if (i + 1) % max(1, count // 6) == 0:
        resident = Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0]
        print(i + 1, Path("/proc/self/maps").read_text().count("\\n"), int(resident) / 1000)
"""


def in_new_process(program: str, *arguments: str, source: Path = ROOT, cache: str) -> str:
    """What a program prints with the jaxrel in ``source``, that cache, and none of JAX's."""
    settings = {
        "JAXREL_CACHE": cache,
        "JAX_ENABLE_COMPILATION_CACHE": "0",
        "PYTHONPATH": str(source),
    }
    command = [sys.executable, "-c", program, *arguments]
    return subprocess.check_output(command, cwd=source, env=os.environ | settings, text=True)


def measure(source: Path, method: str, problem: str, cases: list[str]) -> dict[str, float]:
    """Seconds for each case. The cache starts empty, and the second process finds it filled."""
    transformed = [case for case in ("jit", "vmap") if case in cases and method != "meta_is"]
    seconds: dict[str, float] = {}
    with tempfile.TemporaryDirectory() as cache:
        for some in (["first", "again", "formula", *transformed], ["process"]):
            printed = in_new_process(_ANALYSES, method, problem, *some, source=source, cache=cache)
            seconds |= json.loads(printed)
    return seconds


def compare(
    earlier: Path | None, methods: list[str], problems: list[str], cases: list[str]
) -> None:
    """Print today's seconds, with the earlier revision's and their ratio."""

    def row(method: str, problem: str) -> list[str]:
        now = measure(ROOT, method, problem, cases)
        before = measure(earlier, method, problem, cases) if earlier else {}

        def cell(case: str) -> str:
            if case not in before:
                return f"{now[case]:.3g}" if case in now else "–"
            return f"{now[case]:.3g} / {before[case]:.3g} = {now[case] / before[case]:.2g}"

        return [f"`{method}`, {problem}", *map(cell, cases)]

    rows = (row(method, problem) for method in methods for problem in problems)
    harness.print_table(["Seconds", *(CASES[case] for case in cases)], rows)


def many_formulas(count: int) -> None:
    """Print the memory of one process that analyses formula after formula. It needs Linux."""
    with tempfile.TemporaryDirectory() as cache:
        lines = in_new_process(_FORMULAS, str(count), cache=cache).splitlines()
    rows = ([float(word) for word in line.split()] for line in lines)
    harness.print_table(["Formulas", "Memory maps", "Resident MB"], rows)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--against", metavar="REVISION", help="a git revision to time as well")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--formulas", type=int, help="analyse this many in one process instead")
    options = parser.parse_args()
    harness.print_environment()
    if options.quick:
        compare(None, ["form"], ["bar"], list(CASES)[:4])
    elif options.formulas:
        many_formulas(options.formulas)
    else:
        with tempfile.TemporaryDirectory() as folder:
            if options.against:
                archive = subprocess.check_output(["git", "archive", options.against], cwd=ROOT)
                subprocess.run(["tar", "-xC", folder], input=archive, check=True)
            earlier = Path(folder) if options.against else None
            compare(earlier, options.methods, options.problems, options.cases)


if __name__ == "__main__":
    main()
