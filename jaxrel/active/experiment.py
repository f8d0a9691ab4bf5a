"""Runs of the real model, made on the host or given by the user."""

import contextlib
import dataclasses
from typing import Any

import jax
import numpy as np

from jaxrel.active.classification import in_batches
from jaxrel.active.given_runs import are_runs_of
from jaxrel.active.learning import MOST_BATCH
from jaxrel.errors import warn
from jaxrel.gradients.autodiff import differentiator
from jaxrel.inputs import Inputs
from jaxrel.model.black_box.host_model import HostModel
from jaxrel.model.counted import CountedLimitState
from jaxrel.model.limit_state import LimitState
from jaxrel.model.restated import OwnRuns
from jaxrel.model.systems import combine
from jaxrel.runtime.compiling import compiled_quickly
from jaxrel.surrogates import tables
from jaxrel.surrogates.base import FittedSurrogate
from jaxrel.surrogates.design import Design


class Experiment:
    """Runs G on the host, on batches of any size, and keeps its count."""

    def __init__(self, G: CountedLimitState, use_gradients: bool | None = False) -> None:
        self.G, model = G, G.limit_state.model
        given = isinstance(model, HostModel) and model.gives_gradients
        if not isinstance(use_gradients, bool | None):
            raise TypeError(f"use_gradients must be True, False or None, not {use_gradients!r}")
        if use_gradients and not (given or differentiator(G.limit_state)):
            raise ValueError(
                "use_gradients needs a g that JAX can differentiate, or a BlackBox(gradient=True)"
            )
        self.uses_gradients = given if use_gradients is None else use_gradients

    @property
    def calls(self) -> int:
        return int(self.G.calls)

    def run(self, u: np.ndarray, to_learn: bool = True) -> Design:
        """Evaluate g. Runs that are not ``to_learn`` from have a gradient only if it is free."""
        limit_state, u = self.G.limit_state, u.astype(jax.dtypes.canonicalize_dtype(float))
        model: Any = limit_state.model
        if not self.uses_gradients or (model.differentiable and not to_learn):
            return self._values(u)
        if model.differentiable:
            runs, mode = self._values(u), differentiator(limit_state)
            gradients = np.array([_jacobian(limit_state, mode, point) for point in u])
        else:
            with model.collecting_gradients() as batches:
                runs = self._values(u)
            pairs = zip(u, map(model.variables.point, np.concatenate(batches)), strict=True)
            gradients = np.array([_pulled_back(limit_state.inputs, *pair) for pair in pairs])
        self.G = self.G.with_tally(self.G.tally.add(gradients=len(u)))
        return runs._replace(gradients=gradients)

    def try_run(self, u: np.ndarray) -> Design:
        """As `run`, so far out that a run may well give no value, which then stops nothing."""
        model, self.G = self.G.limit_state.model, dataclasses.replace(self.G, strict=np.False_)
        with model.tolerating_nan() if isinstance(model, HostModel) else contextlib.nullcontext():
            runs = self.run(u)
        self.G = dataclasses.replace(self.G, strict=np.True_)
        return runs

    def _values(self, u: np.ndarray) -> Design:
        """In batches of few shapes, so that g seldom compiles."""
        limit_state, n = self.G.limit_state, len(u)
        if limit_state.model.differentiable:
            # A JAX function would be run on padding too, so the last few points go one at a time.
            whole = n - n % MOST_BATCH
            batches = np.split(u, [*range(MOST_BATCH, whole, MOST_BATCH), *range(whole or 1, n)])
            found = [self._observe(batch, None) for batch in batches]
        else:
            rows = np.arange(max(MOST_BATCH, 2 ** (n - 1).bit_length()))
            found = [self._observe(u[rows.clip(max=n - 1)], rows < n)]
        limit_state.raise_if_halted(self.G.tally)
        value, components = (np.concatenate(parts)[:n] for parts in zip(*found, strict=True))
        return Design(u, in_batches(limit_state.inputs.basic_from_normal, u), value, components)

    def _observe(self, u: Any, active: Any) -> tuple[Any, Any]:
        points, self.G = self.G.observe(u, active)
        return points.value, points.components

    def known_runs(self, design: Any, fitted: FittedSurrogate | None, budget: int) -> Design | None:
        """The runs of ``design=`` and of a fitted surrogate, as far as they are runs of this g."""
        given = {} if design is None else {"design=": read_design(self.G.limit_state, design)}
        given |= {} if fitted is None else self._runs_of(fitted)
        known = []
        for source, runs in given.items():
            is_own = source == "design=" and isinstance(design, OwnRuns)
            if not (is_own or are_runs_of(self._values, runs, budget - self.calls)):
                warn(
                    f"the runs of {source} are not reused: g gives other values there, so they "
                    "belong to another model or limit",
                    UserWarning,
                )
            elif runs.size:
                known.append(runs)
        return sum(known[1:], known[0]) if known else None

    def _runs_of(self, fitted: FittedSurrogate) -> dict[str, Design]:
        """A surrogate's runs, if they have this problem's form."""
        limit_state = self.G.limit_state
        fitted._check_refinable(limit_state.inputs)
        try:
            y = fitted._values if limit_state.recognised else fitted.y  # type: ignore[attr-defined]
            return {"surrogate=": read_design(limit_state, (fitted.x, y))}
        except ValueError as error:
            warn(f"the surrogate's runs are not reused ({error})", UserWarning)
            return {}


@compiled_quickly
def _jacobian(limit_state: LimitState, mode: Any, u: jax.Array) -> jax.Array:
    return mode(limit_state.components)(u)


@compiled_quickly
def _pulled_back(inputs: Inputs, u: jax.Array, gradients: Any) -> jax.Array:
    """Each component's gradient in u, from that in what g receives."""
    return jax.vmap(jax.vjp(inputs.from_normal, u)[1])(gradients)[0]


def read_design(limit_state: LimitState, design: Any) -> Design:
    """The runs of ``design=(x, y)``; a NaN among them follows ``on_nan``."""
    if not isinstance(design, tuple | list) or len(design) != 2:
        raise TypeError("design must be a pair (x, y) of points and the values of g there")
    inputs, n_components = limit_state.inputs, limit_state.model.n_components
    try:
        basic = np.asarray(tables.basic_rows(inputs, design[0]))
        y = tables.real_array("y", design[1])
        tables.check_runs(basic, y, undefined_allowed=True)
    except (TypeError, ValueError) as error:
        raise type(error)(f"design: {error}") from None
    y = y[:, None] if y.ndim == 1 else y
    if y.shape[1:] != (n_components,):
        raise ValueError(f"design: y must hold {n_components} values a run, not shape {y.shape}")
    u = tables.normal_rows(inputs, basic)
    if np.isnan(u).any():
        raise ValueError(f"design: run {np.argwhere(np.isnan(u))[0, 0]} is not a possible input")
    # Under on_nan="error" a NaN has no meaning, so such a run says nothing.
    kept = ~np.isnan(y).any(axis=1) | (limit_state.on_nan != "error")
    y = np.where(np.isnan(y), -np.inf if limit_state.on_nan == "fail" else np.inf, y)
    value = np.asarray(combine(limit_state.system, y, np))
    components = y if limit_state.system is not None else y[:, :0]
    return Design(u[kept], basic[kept], value[kept], components[kept])
