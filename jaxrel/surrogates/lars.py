"""Least-angle regression, used only to rank terms.

Efron, Hastie, Johnstone and Tibshirani, "Least angle regression".
"""

import numpy as np

_DEPENDENT = 1e-10


def rank_columns(matrix: np.ndarray, y: np.ndarray, most: int) -> list[int]:
    """At most ``most`` columns, in the order in which they join the regression of ``y``.

    An intercept is implied, so a constant column never joins, nor does one that those before it
    already span.
    """
    centred = matrix - matrix.mean(axis=0)
    norms = np.linalg.norm(centred, axis=0)
    waiting = norms > _DEPENDENT * np.linalg.norm(matrix, axis=0)
    columns = np.where(waiting, centred, 0.0) / np.where(waiting, norms, 1.0)
    correlations = (y - y.mean()) @ columns
    level = first_level = np.abs(correlations).max()
    joining = int(np.abs(correlations).argmax())

    ranked: list[int] = []
    spanned = np.zeros((most, len(y)))
    direction = np.zeros(len(y))
    while len(ranked) < most and level > _DEPENDENT * first_level:
        waiting[joining] = False
        column = np.sign(correlations[joining]) * columns[:, joining]
        fresh = column - (spanned @ column) @ spanned
        size = fresh @ fresh
        if size > _DEPENDENT:
            # The direction keeps a product of 1 with every ranked column.
            direction += fresh * (1 - column @ direction) / size
            spanned[len(ranked)] = fresh / np.sqrt(size)
            ranked.append(joining)
        rates = direction @ columns
        with np.errstate(divide="ignore", invalid="ignore"):
            ties = np.stack(
                [(level - correlations) / (1 - rates), (level + correlations) / (1 + rates)]
            )
        steps = np.where(waiting & (ties >= 0), ties, np.inf).min(axis=0)
        joining = int(steps.argmin())
        step = min(steps[joining], level)
        correlations, level = correlations - step * rates, level - step
    return ranked
