"""One text for NumPy and for JAX, for a recipe whose own arrays are too small to repay compiling.

``xp`` is ``jax.numpy``, except in a recipe marked `on_host` that is called eagerly.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

from jaxrel.options import is_traced
from jaxrel.runtime.compiling import is_staging, is_within_step, recipe

F = TypeVar("F", bound=Callable[..., Any])

# While on the host, the caller's own settings for NumPy's floating-point errors.
_host: contextvars.ContextVar[Any] = contextvars.ContextVar("host", default=None)


class _Namespace:
    def __getattribute__(self, name: str) -> Any:
        return getattr(np if _host.get() else jnp, name)


class _Special:
    def __getattribute__(self, name: str) -> Any:
        return getattr(scipy.special if _host.get() else jax.scipy.special, name)


xp: Any = _Namespace()
special: Any = _Special()
"""SciPy's special functions, or JAX's."""


def on_host(function: F) -> F:
    """A `recipe` that runs eagerly in NumPy, which like JAX then gives NaN without a warning."""

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        with _switched(None if is_within_step() else np.geterr(), {"all": "ignore"}):
            return function(*args, **kwargs)

    return recipe(run)  # type: ignore[return-value]


def on_host_unless_traced(function: F) -> F:
    """As `on_host`, but no program of it is kept, since it holds the user's parts."""

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        if is_staging() or is_traced((args, kwargs)):
            with _switched(None, {}), jax.default_matmul_precision("highest"):
                return function(*args, **kwargs)
        with _switched(_host.get() or np.geterr(), {"all": "ignore"}):
            return function(*args, **kwargs)

    return run  # type: ignore[return-value]


def is_on_host() -> bool:
    """Whether ``xp`` is NumPy."""
    return _host.get() is not None


def off_host(function: Callable[..., Any], *args: Any) -> Any:
    """Call a compiled step or the user's code, as it would be called from anywhere else."""
    with _switched(None, _host.get() or {}):
        return function(*args)


def outside(function: Callable[..., Any], *args: Any) -> Any:
    """As `off_host`, with the arrays that it gives as ``xp``'s."""
    return local(off_host(function, *args))


def local(tree: Any) -> Any:
    """The tree with its arrays as ``xp``'s."""

    def in_numpy(leaf: Any) -> Any:
        is_key = isinstance(leaf, jax.Array) and not isinstance(leaf.dtype, np.dtype)
        return np.asarray(leaf) if isinstance(leaf, jax.Array | float) and not is_key else leaf

    return jax.tree.map(in_numpy, tree) if is_on_host() else tree


def constant(array: np.ndarray) -> Any:
    """A copy as ``xp``'s. JAX remembers an array at the precision at which it first saw it."""
    return xp.asarray(array.copy())


def branch(condition: Any, chosen: Callable[[], Any], other: Callable[[], Any]) -> Any:
    """What one of two functions gives. JAX computes both."""
    if is_on_host():
        return chosen() if condition else other()
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen(), other())


def choose(condition: Any, chosen: Any, other: Any) -> Any:
    """One of two pytrees."""
    return branch(condition, lambda: chosen, lambda: other)


def put(rows: Any, index: Any, row: Any) -> Any:
    """A copy of a pytree of arrays, with one row replaced in each."""

    def in_numpy(array: np.ndarray, value: Any) -> np.ndarray:
        array = array.copy()
        array[index] = value
        return array

    return jax.tree.map(in_numpy if is_on_host() else lambda a, b: a.at[index].set(b), rows, row)


@contextlib.contextmanager
def _switched(host: Any, errors: Any) -> Iterator[None]:
    token = _host.set(host)
    try:
        with np.errstate(**errors):
            yield
    finally:
        _host.reset(token)
