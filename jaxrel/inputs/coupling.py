"""Read ``correlation=`` and ``copula=``: which coordinates each model of dependence joins."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from .arrays import Parameter, as_parameter, flatten_together
from .dependence import MOST_CORRELATED, Copula, Dependence, upper_entries
from .layout import Layout
from .nataf import Nataf

if TYPE_CHECKING:
    from .joint import Inputs

Columns = tuple[int, ...]


class _Directory:
    """Finds the coordinates that a name, a label or a position in ``x`` stands for."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.all = tuple(layout.marginal_coordinates.tolist())
        self._found: dict[Any, Columns] = {layout.labels[i]: (i,) for i in self.all}
        if layout.named:
            marginals = (entry for entry in layout.entries if entry.kind == "marginal")
            self._found |= {entry.name: tuple(entry.coordinates) for entry in marginals}

    def find(self, name: Any, argument: str) -> Columns:
        label = f"x[{name}]" if isinstance(name, Integral) and not self.layout.named else name
        if not isinstance(label, str) or label not in self._found:
            choices = [self.layout.labels[i] for i in self.all]
            raise ValueError(
                f"{argument} names {name!r}, which is not a random variable (constants and fields "
                f"take no dependence); choose from {choices[:20]}{' …' * (len(choices) > 20)}"
            )
        return self._found[label]

    def find_one(self, name: Any) -> int:
        found = self.find(name, "correlation")
        if len(found) > 1:
            raise ValueError(
                f"correlation names the vector {name!r}: name one component, such as "
                f"{self.layout.labels[found[0]]!r}, or give a matrix"
            )
        return found[0]


def read_dependence(
    inputs: "Inputs", correlation: Any, copula: Any
) -> tuple[tuple[Dependence, ...], tuple[Columns, ...]]:
    """The models of dependence, and the coordinates of each."""
    if correlation is None and copula is None:
        return (), ()
    directory = _Directory(inputs.layout)
    models: list[Dependence] = []
    columns: list[Columns] = []
    if correlation is not None:
        read = _read_pairs if isinstance(correlation, Mapping) else _read_matrix
        nataf, pearson = read(correlation, directory)
        if len(pearson):
            models.append(nataf.fitted(inputs, pearson))
            columns.append(nataf.columns)
    for one in _read_copulas(copula):
        models.append(one)
        columns.append(_columns_of(one, directory))
    taken, counts = np.unique([i for own in columns for i in own], return_counts=True)
    if np.any(counts > 1):
        raise ValueError(
            f"{inputs.layout.labels[taken[counts.argmax()]]!r} is named twice in correlation and "
            "copula: a variable takes one model of dependence. A matrix, and a copula without "
            "variables=, cover every variable"
        )
    for name in set(parameter_names(models)) & {entry.name for entry in inputs.layout.entries}:
        raise ValueError(f"the name {name!r} is taken by the dependence: rename that input")
    return tuple(models), tuple(columns)


def parameter_names(models: Sequence[Dependence]) -> list[str]:
    """The key of each model in `Inputs.parameters`."""
    n_copulas = sum(isinstance(model, Copula) for model in models)
    copulas = ["copula"] if n_copulas == 1 else [f"copula[{i}]" for i in range(n_copulas)]
    return ["correlation"] * (len(models) - n_copulas) + copulas


def _read_matrix(correlation: Any, directory: _Directory) -> tuple[Nataf, Parameter]:
    size = len(directory.all)
    if hasattr(correlation, "columns") and directory.layout.named:
        labels = [directory.layout.labels[i] for i in directory.all]
        if set(correlation.columns) == set(labels) == set(correlation.index):
            correlation = correlation.loc[labels, labels]
    matrix = as_parameter(correlation, "correlation")
    if matrix.shape != (size, size):
        raise ValueError(
            f"correlation must be a dict of pairs, or a {size}×{size} matrix with a row for each "
            f"random variable (none for constants and fields); got shape {matrix.shape}"
        )
    return Nataf(None, directory.all, None), upper_entries(matrix, "correlation")


def _read_pairs(correlation: Mapping[Any, Any], directory: _Directory) -> tuple[Nataf, Parameter]:
    pairs: dict[frozenset[int], tuple[int, int]] = {}
    values = []
    for pair, value in correlation.items():
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise TypeError(f"the keys of correlation must be pairs of names, got {pair!r}")
        first, second = map(directory.find_one, pair)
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


def _read_copulas(copula: Any) -> list[Copula]:
    copulas = list(copula) if isinstance(copula, list | tuple) else [copula] * (copula is not None)
    for one in copulas:
        if not isinstance(one, Copula):
            raise TypeError(
                "copula must be a GaussianCopula, StudentCopula, ClaytonCopula, GumbelCopula or "
                f"FrankCopula, or a list of them; got {one!r}"
            )
    return copulas


def _columns_of(copula: Copula, directory: _Directory) -> Columns:
    name, columns = type(copula).__name__, directory.all
    if copula.variables is not None:
        columns = tuple(i for variable in copula.variables for i in directory.find(variable, name))
    if len(columns) < 2:
        raise ValueError(f"{name} needs at least two random variables, got {len(columns)}")
    copula._check(len(columns))
    return columns
