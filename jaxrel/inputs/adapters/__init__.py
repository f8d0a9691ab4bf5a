"""Other libraries' distributions as marginals."""

from .recognition import adapt, as_marginal

__all__ = ["adapt", "as_marginal"]
