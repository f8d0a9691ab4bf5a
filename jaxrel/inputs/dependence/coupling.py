"""Read ``correlation=`` and ``copula=``: which coordinates each model of dependence joins."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from jaxrel.inputs.arrays import Parameter, as_parameter, flatten_together
from jaxrel.inputs.layout import Layout
from jaxrel.inputs.marginals.base import Marginal

from .base import Copula, Dependence
from .elliptical import MOST_CORRELATED, upper_entries
from .nataf import Nataf

Columns = tuple[int, ...]


def _find(layout: Layout, name: Any, argument: str) -> Columns:
    """The coordinates that a name, a label or a position in ``x`` stands for."""
    label = f"x[{name}]" if isinstance(name, Integral) and not layout.named else name
    if not isinstance(label, str) or label not in layout.marginals:
        choices = [layout.labels[i] for i in layout.joinable]
        raise ValueError(
            f"{argument} names {name!r}, which is not a random variable that takes dependence "
            "(constants, fields and conditionals take none); choose from "
            f"{choices[:20]}{' …' * (len(choices) > 20)}"
        )
    return layout.marginals[label]


def read_dependence(
    stacks: Sequence[Marginal], layout: Layout, correlation: Any, copula: Any, nearest: bool
) -> tuple[tuple[Dependence, ...], tuple[Columns, ...]]:
    """The models of dependence, and the coordinates of each."""
    models: list[Dependence] = []
    columns: list[Columns] = []
    if correlation is not None:
        read = _read_pairs if isinstance(correlation, Mapping) else _read_matrix
        nataf, pearson = read(correlation, layout)
        for stack, own in zip(stacks, layout.stack_coordinates, strict=True):
            if stack._has_steps() and (shared := set(own.tolist()) & set(nataf.columns)):
                raise ValueError(
                    f"correlation covers {layout.labels[min(shared)]!r}, which has atoms: leave it "
                    "out of a dict of pairs, or join it by copula="
                )
        if len(pearson):
            models.append(nataf.fitted(stacks, layout, pearson, nearest))
            columns.append(nataf.columns)
    for one in copula if isinstance(copula, list | tuple) else [copula] * (copula is not None):
        columns.append(_columns_of(one, layout))
        models.append(one._joining([layout.labels[i] for i in columns[-1]], nearest))
    taken, counts = np.unique([i for own in columns for i in own], return_counts=True)
    if np.any(counts > 1):
        raise ValueError(
            f"{layout.labels[taken[counts.argmax()]]!r} is named twice in correlation and "
            "copula: a variable takes one model of dependence. A matrix, and a copula without "
            "variables=, cover every variable"
        )
    for name in set(parameter_names(models)) & {entry.name for entry in layout.entries}:
        raise ValueError(f"the name {name!r} is taken by the dependence: rename that input")
    return tuple(models), tuple(columns)


def parameter_names(models: Sequence[Dependence]) -> list[str]:
    """The key of each model in `Inputs.parameters`."""
    n_copulas = sum(isinstance(model, Copula) for model in models)
    copulas = ["copula"] if n_copulas == 1 else [f"copula[{i}]" for i in range(n_copulas)]
    return ["correlation"] * (len(models) - n_copulas) + copulas


def _read_matrix(correlation: Any, layout: Layout) -> tuple[Nataf, Parameter]:
    columns = layout.joinable
    size = len(columns)
    if hasattr(correlation, "columns") and layout.named:
        labels = [layout.labels[i] for i in columns]
        if set(correlation.columns) == set(labels) == set(correlation.index):
            correlation = correlation.loc[labels, labels]
    matrix = as_parameter(correlation, "correlation")
    if matrix.shape != (size, size):
        raise ValueError(
            f"correlation must be a dict of pairs, or a {size}×{size} matrix with a row for each "
            f"random variable (none for constants, fields and conditionals); got shape "
            f"{matrix.shape}"
        )
    return Nataf(None, columns, None), upper_entries(matrix, "correlation")


def _read_pairs(correlation: Mapping[Any, Any], layout: Layout) -> tuple[Nataf, Parameter]:
    pairs: dict[frozenset[int], tuple[int, int]] = {}
    values = []
    for pair, value in correlation.items():
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise TypeError(f"the keys of correlation must be pairs of names, got {pair!r}")
        found = [_find(layout, name, "correlation") for name in pair]
        for name, own in zip(pair, found, strict=True):
            if len(own) > 1:
                raise ValueError(
                    f"correlation names the vector {name!r}: name one component, such as "
                    f"{layout.labels[own[0]]!r}, or give a matrix"
                )
        (first,), (second,) = found
        if first == second:
            raise ValueError(f"correlation pairs {pair[0]!r} with itself")
        if frozenset((first, second)) in pairs:
            raise ValueError(f"correlation gives the pair {pair!r} twice")
        pairs[frozenset((first, second))] = first, second
        values.append(as_parameter(value, f"the correlation of {pair!r}"))
        if values[-1].shape != ():
            raise ValueError(f"the correlation of {pair!r} must be one number, got {value}")
    columns = tuple(sorted({i for pair in pairs for i in pair}))
    if len(columns) > MOST_CORRELATED:
        raise ValueError(f"correlation may join at most {MOST_CORRELATED:,} variables")
    position = {column: i for i, column in enumerate(columns)}
    local = tuple((position[first], position[second]) for first, second in pairs.values())
    return Nataf(None, columns, local), flatten_together(values, [()] * len(values))


def _columns_of(copula: Any, layout: Layout) -> Columns:
    if not isinstance(copula, Copula):
        raise TypeError(
            "copula must be a GaussianCopula, StudentCopula, ClaytonCopula, GumbelCopula or "
            f"FrankCopula, or a list of them; got {copula!r}"
        )
    name, columns = type(copula).__name__, layout.joinable
    if copula.variables is not None:
        columns = tuple(i for variable in copula.variables for i in _find(layout, variable, name))
    if len(columns) < 2:
        raise ValueError(f"{name} needs at least two random variables, got {len(columns)}")
    return columns
