"""Fit an emulator again and again as its design grows, starting each time from the last fit."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel.inputs import Inputs
from jaxrel.model.systems import System
from jaxrel.surrogates import process
from jaxrel.surrogates.base import Doubt
from jaxrel.surrogates.emulator import Emulator
from jaxrel.surrogates.likelihood import Criterion
from jaxrel.surrogates.polynomials import Chaos, orthonormal
from jaxrel.surrogates.process import Process, Runs
from jaxrel.surrogates.sparse_trend import fit_sparse
from jaxrel.surrogates.trends import Monomials

KINDS = ("kriging", "pck")
MOST_COMPONENTS = 32

_KERNEL = "matern52"
_REVIEW_GROWTH = 1.3
_SPARE_RUNS = 4
_NO_WARP = 1e6
_WORTH_WARPING = 8.0
_EXPLAINED = 2.0


class Design(NamedTuple):
    """The runs so far, on the host."""

    u: np.ndarray
    basic: np.ndarray
    value: np.ndarray
    """The system's value; ∓inf where a run with no value counts as failed or as safe."""
    components: np.ndarray

    def __add__(self, more: Any) -> "Design":
        return Design(*(np.concatenate(pair) for pair in zip(self, more, strict=True)))

    @property
    def size(self) -> int:
        return len(self.u)


class _Fit(NamedTuple):
    physical: bool
    warped: bool
    warps: np.ndarray
    processes: tuple[Process, ...]
    loss: float


def capacity_for(n_runs: int) -> int:
    """Designs are padded to 64, 128, 256, ... rows, and compile only at those sizes."""
    return max(64, 2 ** (n_runs - 1).bit_length())


class Learner:
    """Between reviews it only nudges the hyperparameters; a review weighs every choice afresh."""

    def __init__(self, inputs: Inputs, system: System, kind: str, noisy: bool, may_warp: bool):
        self._inputs, self._system, self._kind, self._may_warp = inputs, system, kind, may_warp
        self._criterion = Criterion(max(process.least_nugget(), 1e-10), noisy, True, 1.0, 0.02)
        self._last: _Fit | None = None
        self._reviewed_at = 0
        self._typical: np.ndarray | None = None
        self._chaos = functools.cache(functools.partial(orthonormal, inputs))

    def fit(self, design: Design) -> Emulator:
        """The emulator of these runs."""
        separate = 1 < design.components.shape[1] <= MOST_COMPONENTS
        values = design.components if separate else design.value[:, None]
        sizes = np.where(np.isfinite(values) & (values != 0), np.abs(values), np.nan)
        sizes = np.where(np.isnan(sizes).all(axis=0), 1.0, sizes)
        if self._typical is None:
            # Later runs crowd near 0, and would draw the warp down with them.
            self._typical = np.nanquantile(sizes, 0.15, axis=0)
        largest = np.nanmax(sizes, axis=0)
        fit = self._last = self._best_fit(design, values, self._typical, largest)

        extra = capacity_for(design.size) - design.size
        padded = (np.pad(a, ((0, extra), (0, 0))) for a in (design.basic, values))
        runs = Runs(*padded, np.arange(design.size + extra) < design.size)  # type: ignore[call-arg]
        assemble = functools.partial(
            Emulator,
            inputs=None,
            _warps=fit.warps,
            _physical=np.bool_(fit.physical),
            _gate_height=largest.max(),
            _runs=runs,
            _system=self._system if separate else None,
            kind=self._kind,
        )
        emulator = assemble(_processes=fit.processes, _gates=())
        if np.isfinite(design.value).all():
            return emulator
        gates = self._gates(design, emulator, fit.physical)
        return assemble(_processes=(*fit.processes, *gates.values()), _gates=tuple(gates))

    def _best_fit(
        self, design: Design, values: np.ndarray, typical: np.ndarray, largest: np.ndarray
    ) -> _Fit:
        last = self._last
        review = last is None or design.size >= _REVIEW_GROWTH * self._reviewed_at

        def attempt(physical: bool, warped: bool) -> _Fit:
            warps = typical if warped else _NO_WARP * largest
            known = [None] * len(warps) if last is None else [p.hyper for p in last.processes]
            fits = [
                self._fit_output(design, physical, column, warp, hyper, review)
                for column, warp, hyper in zip(values.T, warps, known, strict=True)
            ]
            processes, losses = zip(*fits, strict=True)
            return _Fit(physical, warped, warps, processes, sum(losses))

        best = attempt(False, False) if last is None else attempt(last.physical, last.warped)
        if review:
            self._reviewed_at = design.size
            if self._spaces_differ(design):
                best = min(best, attempt(not best.physical, best.warped), key=lambda f: f.loss)
            if self._may_warp and np.any(largest > _WORTH_WARPING * typical):
                best = min(best, attempt(best.physical, not best.warped), key=lambda f: f.loss)
        return best

    def _spaces_differ(self, design: Design) -> bool:
        if self._kind == "pck" and not self._inputs.independent:
            return False
        u, basic = (a - a.mean(axis=0) for a in (design.u, design.basic))
        return not np.allclose(basic * u.std(axis=0) / (basic.std(axis=0) + 1e-300), u, atol=1e-4)

    def _fit_output(
        self, design: Design, physical: bool, y: np.ndarray, warp: float, known: Any, review: bool
    ) -> tuple[Process, float]:
        """The process, and minus twice the log density of each run as predicted by the others."""
        if np.isfinite(y).sum() < _SPARE_RUNS:
            y = np.where(np.isfinite(y), y, np.sign(y) * warp / _NO_WARP)
        if np.sum(y == 0) > 1:
            # A g that rests at 0 has failed there, which a fit through 0 would leave in doubt.
            y = np.where(y == 0, -np.abs(y[np.isfinite(y)]).mean() / 4 or -1.0, y)
        runs = self._runs(design, physical, warp * np.arcsinh(y / warp))
        fitted = self._train(runs, physical, known, review)
        if not review:
            return fitted, 0.0
        mean, variance = (np.asarray(a)[runs.used] for a in fitted.left_out)
        stretch = np.log1p((y[np.isfinite(y)] / warp) ** 2)
        loss = np.sum((runs.y[runs.used] - mean) ** 2 / variance + np.log(variance) + stretch)
        return fitted, float(np.nan_to_num(loss, nan=np.inf))

    def _runs(self, design: Design, physical: bool, y: np.ndarray) -> Runs:
        return process.pad(design.basic if physical else design.u, y, capacity_for(design.size))

    def _train(
        self, runs: Runs, physical: bool, known: Any, review: bool, flat: bool = False
    ) -> Process:
        dim = self._inputs.dim
        known = None if known is None else np.asarray(known)
        search = process.cold_search(dim, 40, known) if review else process.warm_search(known, 12)
        if self._kind == "pck":
            chaos: Chaos = self._chaos(physical)
            degree = {"degree": 0} if flat else {}
            return fit_sparse(_KERNEL, chaos, runs, self._criterion, search, **degree).process
        linear = not flat and runs.used.sum() > dim + _SPARE_RUNS
        terms = dim + 1 if linear else 1
        return process.train(_KERNEL, Monomials(1), terms, runs, self._criterion, search)[0]

    def _gates(self, design: Design, emulator: Emulator, physical: bool) -> dict[str, Process]:
        """A process for each kind of undefined run that the components do not already predict."""
        u = self._runs(design, False, design.value).x
        z = np.asarray(_z_scores(emulator, self._inputs, u))[: design.size]
        gates = {}
        for meaning, sign in (("fail", -1.0), ("safe", 1.0)):
            undefined = design.value == sign * np.inf
            if np.any(undefined & (sign * z < _EXPLAINED)):
                runs = self._runs(design, physical, np.where(undefined, sign, -sign))
                gates[meaning] = self._train(runs, physical, None, True, flat=True)
        return gates


@jax.jit
def _z_scores(emulator: Emulator, inputs: Inputs, u: jax.Array) -> jax.Array:
    return emulator._belief(inputs, u, 0.0, Doubt()).z
