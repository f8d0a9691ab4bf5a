"""Draw the pictures in docs/images again."""

import base64
import json
import subprocess
import sys
from pathlib import Path

import jax
from matplotlib.figure import Figure

import jaxrel as rel

IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"


def four_branch() -> None:
    entry = rel.catalog.get("four-branch-7")
    result = rel.meta_is(jax.random.key(0), entry.problem, target_cov=0.02)
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    rel.plot.limit_state(entry.problem, result, ax=left)
    rel.plot.convergence(result, reference=entry.reference, ax=right)
    figure.savefig(IMAGES / "four-branch.png")


def summary() -> None:
    command = ["run", "truss-12", "--plot", str(IMAGES / "summary.png")]
    subprocess.run([sys.executable, "-m", "jaxrel", *command], check=True)


def topology() -> None:
    """The picture that the notebook holds; ``run_notebooks.py --save`` makes it again."""
    notebook = IMAGES.parents[1] / "notebooks" / "7-topology-optimisation.ipynb"
    (output,) = json.loads(notebook.read_text(encoding="utf-8"))["cells"][-1]["outputs"]
    (IMAGES / "topology.png").write_bytes(base64.b64decode(output["data"]["image/png"]))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    four_branch()
    summary()
    topology()
