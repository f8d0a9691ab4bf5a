"""The time to fit every family, in a new process, beside SciPy's fits of the same ones."""

import tempfile

from benchmarks import harness
from benchmarks.first_answer import in_new_process

_FITS = """
import sys, time, numpy as np
from scipy import stats
from jaxrel import fit

x, marks = np.random.default_rng(0).gamma(9.0, 30.0, int(sys.argv[1])), [time.perf_counter()]
for _ in range(2):
    fit(x)
    marks.append(time.perf_counter())
if sys.argv[2] == "scipy":
    for name in "norm gumbel_r gumbel_l logistic genextreme t".split():
        getattr(stats, name).fit(x)
    for name in "lognorm weibull_min invweibull gamma expon rayleigh".split():
        getattr(stats, name).fit(x, floc=0)
print(*np.diff([*marks, time.perf_counter()]))
"""


def row(n: int) -> list[float]:
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (
            in_new_process(_FITS, str(n), rival, cache=cache).split() for rival in ("", "scipy")
        )
    return [n, float(cold[0]), *map(float, warm)]


def main() -> None:
    quick = harness.parser(__doc__).parse_args().quick
    harness.print_environment()
    header = ["Values", "Very first call, s", "New process, s", "Again, s", "SciPy, s"]
    harness.print_table(header, map(row, [100] if quick else [1000, 1_000_000]))


if __name__ == "__main__":
    main()
