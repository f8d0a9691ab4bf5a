"""Functions that worker processes import by name."""

import os
import signal
import subprocess
import sys
from pathlib import Path


class Diverged(Exception):
    """Pickle cannot rebuild it, as its constructor's arguments are not its ``args``."""

    def __init__(self, step, residual):
        super().__init__(f"step {step}, residual {residual}")
        self.step = step


def margin(x):
    return x["R"] - x["S"]


def diverges_at_3(x):
    if x["S"] == 3:
        raise Diverged(12, 0.5)
    return margin(x)


def dies_at_3(x, marker):
    """Kills its own process, unless it has done so before."""
    if x["S"] == 3 and not Path(marker).exists():
        Path(marker).touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return margin(x)


def hangs_at_3(x, marker):
    """Its external program leaves its process id behind."""
    if x["S"] == 3:
        program = "import os, time; print(os.getpid(), flush=True); time.sleep(60)"
        with open(marker, "w") as output:
            subprocess.run([sys.executable, "-S", "-c", program], stdout=output)
    return margin(x)


def uses_jax(x):
    import jax.numpy as jnp

    return jnp.sin(x["S"])
