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
import numpy as np

from jaxrel.runtime.compiling import is_within_step, recipe

F = TypeVar("F", bound=Callable[..., Any])

# While on the host, the caller's own settings for NumPy's floating-point errors.
_host: contextvars.ContextVar[Any] = contextvars.ContextVar("host", default=None)


class _Namespace:
    def __getattribute__(self, name: str) -> Any:
        return getattr(np if _host.get() else jnp, name)


xp: Any = _Namespace()


def on_host(function: F) -> F:
    """A `recipe` that runs eagerly in NumPy, which like JAX then gives NaN without a warning."""

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        with _switched(None if is_within_step() else np.geterr(), {"all": "ignore"}):
            return function(*args, **kwargs)

    return recipe(run)  # type: ignore[return-value]


def is_on_host() -> bool:
    """Whether ``xp`` is NumPy."""
    return _host.get() is not None


def outside(function: Callable[..., Any], *args: Any) -> Any:
    """Call a compiled step or the user's model, and give its arrays as ``xp``'s."""
    with _switched(None, _host.get() or {}):
        found = function(*args)
    return local(found)


def local(tree: Any) -> Any:
    """The tree with its arrays as ``xp``'s."""
    return jax.tree.map(np.asarray, tree) if is_on_host() else tree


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
