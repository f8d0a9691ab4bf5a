"""Reading tables and fitting families: how often they are right on drawn cases, and how quick."""

import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from scipy import stats

import jaxrel as rel
from benchmarks import harness
from benchmarks.first_answer import in_new_process

_FITS = """
import sys, time, numpy as np
from scipy import stats
from jaxrel import fit

x, marks = np.random.default_rng(0).gamma(9.0, 30.0, int(sys.argv[1])), [time.process_time()]
for _ in range(2):
    fit(x)
    marks.append(time.process_time())
if sys.argv[2] == "scipy":
    for name in "norm gumbel_r gumbel_l logistic genextreme t".split():
        getattr(stats, name).fit(x)
    for name in "lognorm weibull_min invweibull gamma expon rayleigh".split():
        getattr(stats, name).fit(x, floc=0)
print(*np.diff([*marks, time.process_time()]))
"""


_READS = """
import sys, time, warnings, numpy, pandas
from pathlib import Path
from jaxrel import read_table

warnings.simplefilter("ignore")
path, reader, options = sys.argv[1:]
seconds = []
for _ in range(5):
    start = time.process_time()
    len(read_table(path) if reader == "jaxrel" else pandas.read_csv(path, **eval(options)))
    seconds.append(time.process_time() - start)
print(min(seconds), Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
"""
# Each file's first lines, its row, its last lines, and what pandas must be told of it.
_FILES = {
    "clean": ("id,fy,fu\n", "{},{:.2f},{:.4f}\n", "", {}),
    "with labels": ("id,fy,fu\n", "S{},{:.2f},{:.4f}\n", "", {}),
    "title, units, decimal commas, CRLF": (
        "Tests\r\nid;fy;fu\r\n;MPa;MPa\r\n",
        "{};{:.2f};{:.4f}\r\n",
        "",
        {"sep": ";", "decimal": ",", "skiprows": [0, 2]},
    ),
    "aligned, with comments": (
        "# Tests\n      id       fy         fu\n",
        "{:8} {:8.2f} {:10.4f}\n",
        "# End\n",
        {"sep": r"\s+", "comment": "#"},
    ),
}
# The true law, the sample's size, and the tail that a design depends on.
_LAWS = {
    "lognormal strength": (stats.lognorm(0.06, scale=390), 40, "lower"),
    "Weibull strength": (stats.weibull_min(12, scale=60), 25, "lower"),
    "Gumbel load": (stats.gumbel_r(300, 40), 50, "upper"),
    "gamma load": (stats.gamma(4, scale=10), 100, "upper"),
    "lognormal of CoV 1.3": (stats.lognorm(1.0), 30, "upper"),
}
_TAIL = 1e-4


def fitting_times(n: int) -> list[float]:
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (
            in_new_process(_FITS, str(n), rival, cache=cache).split() for rival in ("", "scipy")
        )
    return [n, float(cold[0]), *map(float, warm)]


def reading_times(sizes: list[int]) -> Iterator[list]:
    for n in sizes:
        rows = [*enumerate(np.random.default_rng(0).normal([355, 510], 20, (n, 2)).tolist())]
        for name, (head, row, tail, options) in _FILES.items():
            body = "".join(row.format(i, *values) for i, values in rows)
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, "table.txt")
                path.write_text(head + body.replace(".", options.get("decimal", ".")) + tail)
                (ours, our_kb), (theirs, their_kb) = (
                    in_new_process(_READS, str(path), reader, repr(options), cache="off").split()
                    for reader in ("jaxrel", "pandas")
                )
            yield [n, name, float(ours), float(theirs), int(our_kb) // 1024, int(their_kb) // 1024]


def tails(samples: int) -> Iterator[list]:
    """How each law's probability compares with the true one, far in the tail that matters."""
    for name, (truth, n, side) in _LAWS.items():
        level, sign = (truth.ppf(_TAIL), 1) if side == "lower" else (truth.isf(_TAIL), -1)
        ratios = []
        for seed in range(samples):
            found = rel.fit(truth.rvs(n, random_state=1000 + seed))
            laws = (found.best, found.marginal, found.predictive(jax.random.key(seed), 4000))
            ratios.append([stats.norm.cdf(sign * law.to_normal(level)) / _TAIL for law in laws])
        cells = (
            f"{np.mean(own < 0.01):.0%}, {np.mean(own < 0.1):.0%}, {np.median(own):.2g}"
            for own in np.transpose(ratios)
        )
        yield [f"{name}, {n}", *cells]


def named_values(samples: int) -> Iterator[list]:
    """How often a value is said to decide the fit: in a sound sample, and with a code added."""
    for name, (truth, n, _) in _LAWS.items():
        named = []
        for seed in range(samples):
            sound = truth.rvs(n, random_state=2000 + seed)
            fits = (rel.fit(np.append(sound, code)) for code in ([], [9999.0], [-99.0, -99.0]))
            named.append([any("decides" in said for said in own.warnings) for own in fits])
        yield [f"{name}, {n}", *(f"{share:.0%}" for share in np.mean(named, axis=0))]


def summaries(samples: int) -> Iterator[list]:
    """How often a table of 5 to 40 specimens is read right, with rows of statistics below it."""
    labels = {
        "S1, S2, ...": lambda i: f"S{i},",
        "names": lambda i: f"{chr(65 + i % 26)}{chr(97 + i // 26)}x,",
        "none": lambda _: "",
    }
    rng = np.random.default_rng(3000)
    for name, label in labels.items():
        right = np.zeros(3)
        for _ in range(samples):
            digits, mean = rng.integers(0, 3), 10 ** rng.uniform(1.5, 3)
            x = rng.normal(mean, mean * rng.uniform(0.03, 0.3), rng.integers(5, 41)).round(digits)
            lines = [f"{label(i)}{value:.{digits}f}" for i, value in enumerate(x)]
            statistics = [("Medelvärde,", x.mean()), ("Spridning,", x.std(ddof=1))]
            below = [f"{word * bool(label(0))}{value:.{digits + 1}f}" for word, value in statistics]
            for count in range(3):
                right[count] += _count_rows(
                    ["id," * bool(label(0)) + "x", *lines, *below[:count]]
                ) == len(x)
        yield [name, *(f"{share:.1%}" for share in right / samples)]


def _count_rows(lines: list[str]) -> int:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "table.csv")).write_text("\n".join(lines), encoding="utf-8")
        return len(rel.read_table(path)["x"])


def main() -> None:
    options = harness.parser(__doc__)
    options.add_argument("--only", nargs="+", help="some of: tails named summaries reading fitting")
    arguments = options.parse_args()
    quick = arguments.quick
    tables = {
        "tails": (
            ["Law, values", "`best`", "`marginal`", "`predictive`"],
            tails(1 if quick else 40),
        ),
        "named": (["Law, values", "Sound", "9999", "−99 twice"], named_values(1 if quick else 40)),
        "summaries": (
            ["Labels", "No statistics", "Mean", "Mean and deviation"],
            summaries(10 if quick else 1000),
        ),
        "reading": (
            ["Rows", "File", "jaxrel, s", "pandas, s", "jaxrel, MB", "pandas, MB"],
            reading_times([10_000] if quick else [200_000, 1_000_000]),
        ),
        "fitting": (
            ["Values", "Very first call, s", "New process, s", "Again, s", "SciPy, s"],
            map(fitting_times, [100] if quick else [1000, 1_000_000]),
        ),
    }
    harness.print_environment()
    warnings.simplefilter("ignore", UserWarning)
    for name in arguments.only or tables:
        harness.print_table(*tables[name])


if __name__ == "__main__":
    main()
