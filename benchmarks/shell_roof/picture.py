"""A picture of one outcome of the roof's four fields."""

from pathlib import Path

import jax
import numpy as np
from jax import Array
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from benchmarks.shell_roof.roof import MODULUS, THICKNESS, YIELD_STRESS, Roof


def draw(roof: Roof, x: dict[str, Array], title: str, path: Path) -> None:
    """Draw the fields on the unrolled roof, with a cross where it fails."""
    along, across = roof.mesh.x.points / 1e3, roof.mesh.y.points / 1e3
    capacities = np.asarray(jax.jit(roof.capacities)(x))
    i, j = np.unravel_index(capacities.argmin(), capacities.shape)
    panels = [
        ("Yield stress (MPa)", roof.on_grid(x["yield_stress"]), YIELD_STRESS),
        ("Thickness (mm)", roof.on_grid(x["thickness"]), THICKNESS),
        ("Young's modulus (GPa)", roof.on_grid(x["modulus"]) / 1e3, MODULUS / 1e3),
        ("Imperfection, outward (mm)", roof.imperfection(x)[0], 0.0),
    ]
    figure = Figure(figsize=(10, 6.4), layout="constrained")
    grid = figure.subplots(2, 2, sharex=True, sharey=True)
    for axes, (name, values, mean) in zip(grid.flat, panels, strict=True):
        filled = axes.contourf(along, across, values.T, 14, cmap="RdBu", norm=CenteredNorm(mean))
        figure.colorbar(filled, shrink=0.85)
        axes.plot(
            along[i], across[j], "X", color="gold", mec="black", ms=11, clip_on=False, zorder=3
        )
        axes.set(title=name, aspect="equal")
    for axes in grid[1]:
        axes.set_xlabel("Along the axis (m); diaphragms at both ends")
    for axes in grid[:, 0]:
        axes.set_ylabel("Along the arc (m)")
    figure.suptitle(title)
    figure.savefig(path, dpi=100)
