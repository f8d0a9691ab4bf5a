"""An external program, driven through an input file and an output file, with a time limit.

jaxrel run examples/external_program/model.py --workers 2 --store oscillator.sqlite
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import jaxrel as rel

COMMAND = [sys.executable, "-S", str(Path(__file__).with_name("solver.py"))]
TIME_LIMIT = 60  # seconds

# Seventeen digits hand the solver exactly the point that jaxrel asked for.
DECK = """\
MASS {mass:.17g}
STIFFNESS {stiffness:.17g}
FORCE {force:.17g}
DURATION {duration:.17g}
"""


def peak_displacement(x):
    """Every way that a run can go wrong raises, so that it follows the problem's on_nan."""
    # A directory for each run keeps parallel runs apart, and old output from being read as new.
    with tempfile.TemporaryDirectory() as directory:
        Path(directory, "job.inp").write_text(DECK.format(**x))
        run = subprocess.run(
            [*COMMAND, "job.inp", "job.out"],
            cwd=directory,
            capture_output=True,
            text=True,
            timeout=TIME_LIMIT,
        )
        if run.returncode != 0:
            raise RuntimeError(f"the solver exited with {run.returncode}: {run.stderr.strip()}")
        report = Path(directory, "job.out").read_text()
    found = re.search(r"PEAK DISPLACEMENT = (\S+)", report)
    if found is None:
        raise RuntimeError(f"the solver's report has no peak displacement: {report[-200:]}")
    return float(found[1])


def margin(x):
    return 3 * x["yield_displacement"] - peak_displacement(x)


inputs = {
    "mass": rel.Normal(mean=1.0, std=0.05),
    "stiffness": rel.Normal(mean=1.1, std=0.1),
    "yield_displacement": rel.Normal(mean=0.5, std=0.05),
    "force": rel.Normal(mean=0.8, std=0.15),
    "duration": rel.Normal(mean=1.0, std=0.15),
}
problem = rel.Problem(rel.BlackBox(margin, tag="solver 1"), inputs)
