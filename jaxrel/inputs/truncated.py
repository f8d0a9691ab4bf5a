"""Any distribution, jaxrel's or another library's, conditioned on an interval."""

from typing import Any

from .adapters import as_marginal
from .arrays import Omissible, as_parameter
from .marginals.truncation import Truncation


class Truncated(Truncation):
    """``marginal`` given that low ≤ X ≤ high: F(x) = (G(x) − G(low)) / (G(high) − G(low)).

    Either bound may be left out. The interval may lie far in a tail of ``marginal``. `mean` and
    `std` are those of the truncated variable.

    >>> import jaxrel as rel
    >>> far = rel.Truncated(rel.Normal(mean=0.0, std=1.0), low=8.0, high=9.0)
    >>> print(f"{far.cdf(8.1):.4f}")
    0.5584
    """

    def __init__(self, marginal: Any, *, low: Omissible = None, high: Omissible = None) -> None:
        self.marginal = as_marginal(marginal, "Truncated: marginal")
        given = {name: end for name, end in (("low", low), ("high", high)) if end is not None}
        if not given:
            raise TypeError("Truncated needs low=, high= or both")
        self.bounds = {name: as_parameter(end, f"Truncated: {name}") for name, end in given.items()}
