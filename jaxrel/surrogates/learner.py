"""Fit an emulator again and again as its design grows, starting each time from the last fit."""

import functools
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxrel.inputs import Inputs
from jaxrel.model.systems import System
from jaxrel.surrogates import axes, facets, process, warps
from jaxrel.surrogates.base import Doubt
from jaxrel.surrogates.emulator import Emulator
from jaxrel.surrogates.likelihood import Criterion
from jaxrel.surrogates.polynomials import HIGHEST_DEGREE, orthonormal
from jaxrel.surrogates.process import Process, Runs
from jaxrel.surrogates.sparse_trend import SparseFit, fit_sparse
from jaxrel.surrogates.trends import Monomials, Trend
from jaxrel.surrogates.warps import Warp

KINDS = ("kriging", "pck")
MOST_COMPONENTS = 32

_REVIEW_GROWTH = {"kriging": 1.3, "pck": 1.2}
_FIRST_CAPACITY = 96
_SPARE_RUNS = 4
_FLOOR = 1e-5
# In −2 log density: what a warp must gain, and the loss that rests a space till the design doubles.
_WARP_COST, _ROUT = 6.0, 20.0
_EXPLAINED = 2.0
_TURNS = 2

Space: TypeAlias = tuple[bool, ...]
"""For each variable, whether to use its physical value or its standard normal one."""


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


class _Output(NamedTuple):
    fit: SparseFit
    warp: Warp
    loss: float
    """The leave-one-out loss in the units of g, so that warps can be compared."""


def capacity_for(n_runs: int) -> int:
    """Designs are padded to 96, 192, 384, ... rows, and compile only at those sizes."""
    return _FIRST_CAPACITY * 2 ** ((n_runs - 1) // _FIRST_CAPACITY).bit_length()


class Learner:
    """Between reviews it only nudges the hyperparameters.

    A review weighs every choice afresh by leave-one-out: physical or normal variables, the warp of
    each component, and the polynomials and axes of PC-Kriging. Among many variables a few planes
    compete with kriging, and once they win it rests until the design doubles.
    """

    def __init__(
        self,
        inputs: Inputs,
        system: System,
        kind: str,
        kernel: str = "matern52",
        noisy: bool = False,
        around_zero: bool = True,
    ) -> None:
        self._inputs, self._system, self._kind, self._kernel = inputs, system, kind, kernel
        self._around_zero = around_zero
        self._may_turn = kind == "pck" and inputs.dim > 2
        self._criterion = Criterion(max(process.least_nugget(), 1e-10), noisy, True, 1.0, 0.02)
        self._chaos = functools.cache(functools.partial(orthonormal, inputs))
        self._outputs: list[_Output] = []
        self._space: Space = ()
        self._reviewed_at = 0
        self._retry_at: dict[Space, int] = {}
        self._typical = self._floors = np.zeros(0)
        self._kriging_error, self._kriging_rests_until = np.inf, 0

    def fit(self, design: Design) -> Emulator:
        """The emulator of these runs."""
        separate = 1 < design.components.shape[1] <= MOST_COMPONENTS
        values = design.components if separate else design.value[:, None]
        columns = [_fittable(column) for column in values.T]
        finite = [column[np.isfinite(column)] for column in columns]
        if not self._outputs:
            # Later runs crowd near 0, and would draw these down with them.
            self._typical = np.array([np.quantile(np.abs(y[y != 0]), 0.15) for y in finite])
            self._floors = _FLOOR * np.minimum(self._typical, [y.std() or np.inf for y in finite])
        extra = capacity_for(design.size) - design.size
        basic, values = (np.pad(a, ((0, extra), (0, 0))) for a in (design.basic, values))

        def assemble(
            processes: list[Process], bends: list[Warp], space: Space, gates: dict[str, Process]
        ) -> Emulator:
            return Emulator(
                inputs=None,
                _processes=(*processes, *gates.values()),
                _gates=tuple(gates),
                _warp=Warp(*np.array(bends).T),
                _floors=self._floors,
                _physical=np.array(space),
                _gate_height=max(np.abs(y).max() for y in finite),
                _runs=Runs(basic, values, np.arange(len(basic)) < design.size),
                _system=self._system if separate else None,
                kind=self._kind,
            )

        def of_planes() -> Emulator | None:
            planes = facets.challenge(design.u, columns[0], self._kriging_error, len(basic))
            normal = (False,) * self._inputs.dim
            return None if planes is None else assemble([planes], [warps.IDENTITY], normal, {})

        defined = np.isfinite(design.value).all()
        planar = defined and not separate and self._kind == "kriging"
        if planar and design.size < self._kriging_rests_until and (found := of_planes()):
            return found
        self._update(design, columns)
        fitted = [o.fit.process for o in self._outputs], [o.warp for o in self._outputs]
        emulator = assemble(*fitted, self._space, {})
        if not defined:
            return assemble(*fitted, self._space, self._gates(design, emulator, self._space))
        if planar and facets.may_help(*design.u.shape):
            errors = columns[0] - np.asarray(emulator._left_out().mean)[: design.size]
            self._kriging_error = float(np.sqrt(np.mean(errors**2)))
            found = of_planes()
            self._kriging_rests_until = 2 * design.size if found else 0
            return found or emulator
        return emulator

    def _update(self, design: Design, columns: list[np.ndarray]) -> None:
        grown = design.size >= _REVIEW_GROWTH[self._kind] * self._reviewed_at
        pairs = list(zip(columns, self._outputs, strict=False))
        if grown or not all(known.warp.suits(y[np.isfinite(y)]) for y, known in pairs):
            self._review(design, columns)
        else:
            self._outputs = [
                self._fit_output(design, self._space, y, known.warp, known, review=False)
                for y, known in pairs
            ]

    def _review(self, design: Design, columns: list[np.ndarray]) -> None:
        fits = {
            space: [self._best_output(design, space, y, i) for i, y in enumerate(columns)]
            for space in self._spaces(design)
            if design.size >= self._retry_at.get(space, 0) or space == self._space
        }
        losses = {space: sum(output.loss for output in outputs) for space, outputs in fits.items()}
        self._space = min(losses, key=losses.__getitem__)
        chosen = zip(columns, fits[self._space], strict=True)
        self._outputs = [self._best_axes(design, y, output) for y, output in chosen]
        self._reviewed_at = design.size
        beaten = (space for space in losses if losses[space] > losses[self._space] + _ROUT)
        self._retry_at |= dict.fromkeys(beaten, 2 * design.size)

    def _spaces(self, design: Design) -> list[Space]:
        """Normal variables; physical ones; and physical ones but for the lognormals."""
        normal = (False,) * self._inputs.dim
        if self._kind == "pck" and not self._inputs.independent:
            return [normal]
        curved = ~_affine(design.basic, design.u)
        lognormal = _affine(np.log(np.maximum(design.basic, 1e-37)), design.u)
        return list(dict.fromkeys([normal, tuple(curved), tuple(curved & ~lognormal)]))

    def _best_output(self, design: Design, space: Space, y: np.ndarray, index: int) -> _Output:
        """Fit with the last warp, then with those that this fit and a plane find likeliest."""
        rows = np.flatnonzero(np.isfinite(y))
        known = self._outputs[index] if self._outputs else None
        family = warps.candidates(y[rows], self._typical[index] if self._around_zero else None)
        kept = known.warp if known and known.warp.suits(y[rows]) else family[0]
        first = self._fit_output(design, space, y, kept, known)
        precisions = [first.fit.process.residual_precision()[np.ix_(rows, rows)]]
        if len(rows) > design.u.shape[1] + _SPARE_RUNS:
            x = np.where(space, design.basic, design.u)[rows]
            plane = np.linalg.qr(np.column_stack([np.ones(len(x)), x - x.mean(axis=0)]))[0]
            precisions.append(np.eye(len(x)) - plane @ plane.T)
        proposed = {warps.likeliest(family, y[rows], p) for p in precisions} - {kept}
        others = [self._fit_output(design, space, y, warp, first) for warp in sorted(proposed)]
        return min([first, *others], key=lambda output: output.loss)

    def _best_axes(self, design: Design, y: np.ndarray, straight: _Output) -> _Output:
        """Each fit shows the directions that matter more clearly than the one before it."""
        runs, dim = self._runs(design, self._space, y), self._inputs.dim
        if not (self._may_turn and axes.can_be_learnt(runs.used.sum(), dim)):
            return straight
        fits = [straight]
        for _ in range(_TURNS):
            along = axes.active_axes(fits[-1].fit.process, runs)
            fits.append(self._fit_output(design, self._space, y, straight.warp, None, along=along))
        turned = min(fits[1:], key=lambda output: output.loss)
        return turned if turned.loss + axes.turning_cost(dim) < straight.loss else straight

    def _fit_output(
        self,
        design: Design,
        space: Space,
        y: np.ndarray,
        warp: Warp,
        known: _Output | None,
        review: bool = True,
        along: Any = None,
    ) -> _Output:
        if known is not None and not review:
            along = known.fit.process.axes
        runs = self._runs(design, space, warp(y, np), along)
        fit = self._train(runs, space, known and known.fit, review)
        loss = np.nan_to_num(fit.loss + warp.log_units(y[np.isfinite(y)]), nan=np.inf)
        return _Output(fit, warp, float(loss) + _WARP_COST * (warp != warps.IDENTITY))

    def _runs(self, design: Design, space: Space, y: np.ndarray, along: Any = None) -> Runs:
        runs = process.pad(np.where(space, design.basic, design.u), y, capacity_for(design.size))
        if not self._may_turn:
            return runs
        # Axes that are not turned are still a matrix, so that both kinds share their programs.
        along = np.eye(self._inputs.dim) if along is None else along
        return runs._replace(axes=np.asarray(along, runs.x.dtype))

    def _train(
        self, runs: Runs, space: Space, known: SparseFit | None, review: bool, flat: bool = False
    ) -> SparseFit:
        dim = self._inputs.dim
        hyper = None if known is None else np.asarray(known.process.hyper)
        search = process.cold_search(dim, 40, hyper) if review else process.warm_search(hyper, 12)
        trend: Trend
        if self._kind == "kriging":
            linear = not flat and runs.used.sum() > dim + _SPARE_RUNS
            trend, terms = Monomials(1), dim + 1 if linear else 1
        elif review or known is None or len(known.process.points) != len(runs.y):
            degree = 0 if flat else HIGHEST_DEGREE
            chaos = self._chaos(space)
            return fit_sparse(self._kernel, chaos, runs, self._criterion, search, degree=degree)
        else:
            trend, terms = jax.tree.map(np.asarray, known.process.trend), known.terms
        fitted, losses = process.train(self._kernel, trend, terms, runs, self._criterion, search)
        return SparseFit(fitted, terms, float(np.asarray(losses)[terms - 1]))

    def _gates(self, design: Design, emulator: Emulator, space: Space) -> dict[str, Process]:
        """A process for each kind of undefined run that the components do not already predict."""
        u = self._runs(design, (False,), design.value).x
        z = np.asarray(_z_scores(emulator, self._inputs, u))[: design.size]
        gates = {}
        for meaning, sign in (("fail", -1.0), ("safe", 1.0)):
            undefined = design.value == sign * np.inf
            if np.any(undefined & (sign * z < _EXPLAINED)):
                runs = self._runs(design, space, np.where(undefined, sign, -sign))
                gates[meaning] = self._train(runs, space, None, True, flat=True).process
        return gates


def _affine(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """For each column, whether ``a`` is a rising linear function of ``b``."""
    a, b = ((c - c.mean(axis=0)) / np.maximum(c.std(axis=0), 1e-37) for c in (a, b))
    return np.abs(a - b).max(axis=0) < 1e-3


def _fittable(y: np.ndarray) -> np.ndarray:
    """The values to fit: as they are, unless too few are finite or several are exactly 0."""
    finite = np.isfinite(y)
    size = np.abs(y[finite]).mean() if np.any(y[finite] != 0) else 1.0
    if finite.sum() < min(_SPARE_RUNS, len(y)):
        y = np.where(finite, y, np.sign(y) * size)
    # A g that rests at 0 has failed there, which a fit through 0 would leave in doubt.
    return np.where(y == 0, -size / 4, y) if np.sum(y == 0) > 1 else y


@jax.jit
def _z_scores(emulator: Emulator, inputs: Inputs, u: jax.Array) -> jax.Array:
    return emulator._belief(inputs, u, 0.0, Doubt()).z
