"""How hard XLA is asked to optimise a program: quickly for little work, and well for much."""

import os
from typing import Any

import jax
from jax.extend import core

# Optimising costs about a millisecond an operation, and saves about a nanosecond for each element
# computed. With this many elements to an operation, that is repaid in 250 runs, which is some tens
# of analyses.
_LITTLE_WORK = 4000
# A program that holds the user's code lasts one process and one formula, so it has less time.
_SHORTER_LIFE = 4
# From here on, a few runs repay everything that the compiler can do.
_MUCH_WORK = 200_000
# The passes that a loop of unknown length is taken to make.
_PASSES = 10


def measure(jaxpr: core.Jaxpr) -> tuple[int, float]:
    """A program's operations, and roughly how many elements they compute."""
    size, work = 1, 0.0
    for equation in jaxpr.eqns:
        atoms: list[Any] = [*equation.invars, *equation.outvars]
        inner = [measure(part) for part in core.jaxprs_in_params(equation.params)]
        passes = _PASSES if equation.primitive.name == "while" else equation.params.get("length", 1)
        size += sum(part[0] for part in inner) or 1
        work += passes * sum(part[1] for part in inner) or max(
            (getattr(atom.aval, "size", 1) for atom in atoms), default=0
        )
    return size, work


def options_for(work: float, lasting: bool) -> dict[str, Any]:
    """XLA's options for that many elements to an operation. The user's own flags stand."""
    if work >= _MUCH_WORK or jax.default_backend() != "cpu":
        return {}
    little = work < _LITTLE_WORK * (1 if lasting else _SHORTER_LIFE)
    chosen: dict[str, Any] = {
        "xla_backend_optimization_level": 0 if little else 2,
        "xla_llvm_disable_expensive_passes": True,
        # Each part costs memory maps, and the default is 32.
        "xla_cpu_parallel_codegen_split_count": 1 if little else 2,
    }
    if jax.__version_info__ < (0, 11):
        chosen["xla_cpu_use_fusion_emitters"] = False
    if jax.config.read("jax_enable_x64"):
        # Sums in two stages double their kernels, for digits that only float32 needs.
        chosen["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in chosen.items() if name not in flags}
