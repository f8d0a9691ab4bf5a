"""Sobol' indices of the failure event, from a failure sample."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import log_ndtr, stdtrit

from jaxrel import options
from jaxrel.design.analysis import quietly
from jaxrel.errors import ConvergenceWarning, warn
from jaxrel.inputs import Inputs, Normal
from jaxrel.methods.estimate import estimate
from jaxrel.model.limit_state import lower
from jaxrel.model.problem import Problem
from jaxrel.questions.account import Account
from jaxrel.questions.curve import Curve
from jaxrel.questions.update import Updated
from jaxrel.result import Outcome, Result
from jaxrel.sampling.draws import normal
from jaxrel.sampling.population import systematic

# In standard deviations. Where one variable decides failure, the bias is then under β / 400.
_BIN = 0.01
# For the jackknife, whose error is then itself within a tenth.
_BATCHES = 64
# Redrawn failures for each index: an error of at most 0.008, and of 0.03 for a black box.
_REDRAWS, _FEWEST_REDRAWS = 4096, 256


class SobolIndices(Outcome):
    """The shares of the variance of 1[g ≤ 0], shaped like the inputs or named by group."""

    _: dataclasses.KW_ONLY
    indices: jax.Array
    errors: jax.Array
    """With ``indices``, a row of the first order and one of totals, in the order of ``labels``."""
    labels: tuple[str, ...] = eqx.field(static=True)
    shapes: tuple | None = eqx.field(static=True)
    source: str = eqx.field(static=True)

    @property
    def first_order(self) -> Any:
        """The share of the variance that would go, on average, if the input were known."""
        return self._shaped(self.indices[0])

    @property
    def total(self) -> Any:
        """The share that would stay if all the other inputs were known."""
        return self._shaped(self.indices[1])

    @property
    def first_order_error(self) -> Any:
        """The standard errors of ``first_order``."""
        return self._shaped(self.errors[0])

    @property
    def total_error(self) -> Any:
        """The standard errors of ``total``."""
        return self._shaped(self.errors[1])

    def interval(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """The confidence intervals, as (low, high) under ``"first_order"`` and ``"total"``."""
        half = stdtrit(_BATCHES - 1, (1 + options.fraction("level", level)) / 2) * self.errors
        low, high = (np.clip(self.indices + sign * half, 0, 1) for sign in (-1, 1))
        rows = enumerate(("first_order", "total"))
        return {name: (self._shaped(low[i]), self._shaped(high[i])) for i, name in rows}

    def _shaped(self, row: Any) -> Any:
        if self.shapes is None:
            return row
        parts = np.split(np.asarray(row), np.cumsum([math.prod(s) for _, s in self.shapes])[:-1])
        pairs = zip(self.shapes, parts, strict=True)
        return {name: part.reshape(shape)[()] for (name, shape), part in pairs}

    def _figures(self) -> dict[str, Any]:
        names = ("first_order", "first_order_error", "total", "total_error", "source")
        return {name: getattr(self, name) for name in names}

    def _rows(self) -> list[tuple[str, str]]:
        indices, errors = np.asarray(self.indices), np.asarray(self.errors)
        text = "first order {0[0]:.3f} ± {1[0]:.3f}, total {0[1]:.3f} ± {1[1]:.3f}"
        largest = np.lexsort(-np.nan_to_num(indices.round(3)))[:20]
        rows = [(self.labels[i], text.format(indices[:, i], errors[:, i])) for i in largest]
        rest = [("...", f"{len(self.labels) - len(rows)} smaller")] * (len(rows) < len(self.labels))
        return rows + rest + super()._rows()[4:]


def sobol(
    result: Result,
    problem: Problem,
    *,
    groups: Mapping[str, Any] | None = None,
    total: bool = True,
    key: jax.Array | None = None,
    max_calls: int | None = None,
) -> SobolIndices:
    """Which uncertainty is worth reducing: the first-order and total indices of failure.

    A variable's first-order index follows from its density given failure, with no call of ``g``
    (Perrin and Defaux, "Efficient evaluation of reliability-oriented sensitivity indices"). Totals,
    and both indices of a group or a field, count how many failures stay failures when some inputs
    are drawn again. That takes new calls, unless the result has a surrogate or tangent planes.
    A dependent input stands for the part of it that the inputs named before it do not explain.

    Args:
        result: Any estimate of pf.
        problem: Its problem.
        groups: ``{name: inputs}``, to get each group's indices in place of each variable's. An
            input is given by its name, its place in a list, or a label such as ``"load[3]"``.
        total: Whether to find the totals; they are NaN if not.
        key: A JAX random key for the new draws; by default a fixed one.
        max_calls: The most evaluations of ``g``.

    >>> import jax, jaxrel as rel
    >>> inputs = {"a": rel.Normal(mean=0.0, std=0.8), "b": rel.Normal(mean=0.0, std=0.6)}
    >>> problem = rel.Problem(lambda x: 3 - x["a"] - x["b"], inputs)
    >>> indices = rel.sobol(rel.sis(jax.random.key(0), problem, target_cov=0.02), problem)
    >>> print(f"{indices.first_order['a']:.1f} {indices.total['b']:.1f}")
    0.1 0.9
    """
    _check(result, problem, total)
    account = Account(jax.random.key(1) if key is None else options.as_key(key), max_calls)
    labels, members, shapes = _read_groups(problem.inputs, groups)
    G, source, sampled, n = lower(problem, slopes=False), "new calls of g", result, _REDRAWS
    jobs = [(0, i) for i, own in enumerate(members) if len(own) > 1]
    jobs += [(1, i) for i, own in enumerate(members) if len(own) and total]

    values: Callable[[Any], Any]
    if result.failures is None:
        G, source = lower(planes := _tangent_planes(result)), "the tangent planes, as is the rest"
        sampled = quietly(estimate, account.key(), planes, target_cov=0.01)
        values = lambda u: Account(key, None).observe(G, u).value  # noqa: E731
    elif (surrogate := getattr(result, "surrogate", None)) is not None:
        source = "the surrogate, whose own error is left out"
        values = lambda u: surrogate.predict(G.inputs.from_normal(u))[0]  # noqa: E731
    else:
        values = lambda u: account.observe(G, u).value  # noqa: E731
        # A black box is asked for no more runs than its analysis took.
        most = math.inf if G.model.differentiable else int(result.tally.calls)
        most = max(most, _FEWEST_REDRAWS * len(jobs)) if max_calls is None else max_calls
        n = int(min(n, most / max(len(jobs), 1)))
        if n < _BATCHES:
            raise ValueError(f"max_calls must be at least {_BATCHES * len(jobs):,}, or total=False")

    failures: Any = sampled.failures
    used = np.asarray(failures.weights) != 0
    u, weights = (np.asarray(part, np.float64)[used] for part in (failures.u, failures.weights))
    batch = np.unique(np.asarray(failures.group)[used], return_inverse=True)[1] % _BATCHES
    log_pf, safe = float(sampled.log_pf), -math.expm1(sampled.log_pf)
    # Each index with all the sample, and then without each batch.
    found = np.zeros((2, len(members), 1 + _BATCHES))
    found[1] = 0.0 if total else np.nan
    floors = np.zeros(found.shape[:2])
    for i, own in enumerate(members):
        if len(own) == 1:
            found[0, i] = (_overlap(u[:, own[0]], weights, batch, log_pf) - 1) / safe + 1
            floors[0, i] = found[0, i, 0] * float(sampled.cov) / safe
    rows, fresh = systematic(weights, n), np.asarray(normal(account.key(), (n, G.dim)))
    signs = np.sign(weights[rows])
    for is_total, i in jobs:
        inside = np.isin(np.arange(G.dim), members[i])
        saved = np.asarray(values(np.where(inside == is_total, fresh, u[rows]))) > 0
        lost = _jackknife(signs * saved, batch[rows]) / _jackknife(signs, batch[rows]) / safe
        found[is_total, i] = lost if is_total else 1 - lost
        floors[is_total, i] = math.hypot(1.5 / n, lost[0] * float(sampled.cov) * (1 - safe)) / safe
    errors = np.hypot(found[..., 1:].std(axis=-1) * math.sqrt(_BATCHES - 1), floors)

    code = np.int32(result.status or sampled.status)
    numbers = {"code": code, "indices": found[..., 0].clip(0, 1), "errors": errors}
    source = "the failure sample" + f"; totals and groups from {source}" * bool(jobs)
    names: Any = {"labels": labels, "shapes": shapes, "source": source}
    indices = SobolIndices(method="sobol", tally=account.closed(G.dim), **numbers, **names)  # type: ignore[arg-type]
    if code:
        warn(f"sobol: {result.method} did not converge: {indices.message}", ConvergenceWarning)
    return indices


def _check(result: Any, problem: Any, total: Any) -> None:
    if not isinstance(result, Result) or isinstance(result, Curve):
        raise TypeError(f"result must be an estimate of one pf, not {type(result).__name__}")
    if isinstance(result, Updated):
        raise ValueError(
            "sobol needs inputs that are independent in standard normal space, and a posterior is "
            "not: fit inputs to result.posterior.resample(), and analyse those"
        )
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a jaxrel.Problem, not {type(problem).__name__}")
    if not isinstance(total, bool):
        raise TypeError(f"total must be True or False, not {total!r}")
    if options.is_traced((result, problem)) or np.ndim(result.code):
        raise ValueError("result must be one analysis, outside jit, vmap and grad")
    if (dim := len(result.tally.first_nan)) != problem.inputs.dim:
        raise ValueError(f"result has {dim} random variables, but problem has {problem.inputs.dim}")
    if not -math.inf < result.log_pf < 0:
        raise ValueError(f"failure has no variance to share out, as pf is {float(result.pf)}")
    if result.failures is None and not hasattr(result, "modes"):
        raise ValueError(f"{result.method} kept no failure sample")


def _read_groups(inputs: Inputs, groups: Any) -> tuple[tuple[str, ...], list[list[int]], Any]:
    """Each index's label and coordinates, and the names and shapes that they are given in."""
    layout = inputs.layout
    if groups is None:
        labels, members, shapes = [], [], []
        for entry in layout.entries:
            own, stem = entry.coordinates.tolist(), str(entry.name)
            shapes.append((entry.name, () if entry.kind == "field" else entry.shape))
            if entry.kind in ("field", "constant"):
                size = math.prod(shapes[-1][1])
                labels += [stem if layout.named else f"x[{entry.position}]"] * size
                members += [own] * size
            else:
                labels += [layout.labels[i] for i in own]
                members += [[i] for i in own]
        return tuple(labels), members, tuple(shapes) if layout.named else None
    if not isinstance(groups, Mapping) or not groups:
        raise TypeError(
            f"groups must be a dict such as {{'loads': ['P', 'Q']}}, not {groups!r:.80}"
        )
    known: dict = {label: [i] for i, label in enumerate(layout.labels)}
    known |= {entry.name: entry.coordinates.tolist() for entry in layout.entries}
    members = []
    for name, group in groups.items():
        listed = [group] if isinstance(group, str | int) else list(group)
        if unknown := [member for member in listed if member not in known]:
            names = [entry.name for entry in layout.entries][:20]
            raise ValueError(f"groups[{name!r}] holds {unknown}, not among the inputs {names}")
        members.append(sorted({i for member in listed for i in known[member]}))
    return tuple(map(str, groups)), members, tuple((name, ()) for name in groups)


def _tangent_planes(result: Any) -> Problem:
    """The limit state that an approximation puts in place of g."""
    modes = jax.device_get(result.modes)
    normals, offsets = modes.normals[modes.found], modes.offsets[modes.found]
    offsets = np.where(normals.any(axis=-1), offsets, -np.inf)
    # If the origin fails, the design points of one limit state bound the safe regions.
    across = jnp.max if modes.beta[0] < 0 and not modes.cut[modes.found].any() else jnp.min
    inputs = [Normal(mean=np.zeros(normals.shape[-1]), std=1.0)]
    return Problem(lambda u: across((offsets - normals @ u).max(axis=1)), inputs)


def _jackknife(terms: np.ndarray, batch: np.ndarray) -> np.ndarray:
    """The sum of the terms, and then the sums that leave out each batch."""
    return terms.sum() - np.append(0.0, np.bincount(batch, terms, _BATCHES))


def _overlap(u: np.ndarray, weights: np.ndarray, batch: np.ndarray, log_pf: float) -> np.ndarray:
    """E[P(failure | u) | failure] = pf Σ P(bin | failure)² / P(bin), laid out as by `_jackknife`.

    Each square multiplies different batches only, so however fine the bins, it has no bias.
    """
    bins, place = np.unique(np.floor(u / _BIN), return_inverse=True)
    near = np.minimum(np.abs(bins), np.abs(bins + 1)) * _BIN
    log_prior = log_ndtr(-near) + np.log(-np.expm1(log_ndtr(-near - _BIN) - log_ndtr(-near)))
    masses = np.zeros((1 + _BATCHES, len(bins)))
    np.add.at(masses, (1 + batch, place), weights)

    def pairs(own: np.ndarray) -> np.ndarray:
        return (own.sum(axis=0) - own) ** 2 - ((own**2).sum(axis=0) - own**2)

    terms = pairs(masses) / pairs(masses.sum(axis=1))[:, None] * np.exp(log_pf - log_prior)
    # A bin cannot truly add more than its mass, but a chance pair in the far tail could.
    limit = 10 * np.abs(masses).sum(axis=0)
    return terms.clip(-limit, limit).sum(axis=1)
