"""A reliability problem: a limit state and its uncertain inputs."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from jaxrel import options
from jaxrel.inputs import Inputs
from jaxrel.model.systems import System, parse_system


class _Opaque(eqx.Module):
    """Keeps a plain callable out of a pytree's leaves."""

    function: Callable[..., Any] = eqx.field(static=True)


class Problem(eqx.Module):
    """The event ``g(x) <= 0`` for random ``x``.

    Args:
        g: A JAX function of one point, or a ``BlackBox``. It receives a dict if the inputs are a
            dict, and a vector if they are a list.
        inputs: ``Inputs``, or the dict or list of marginals to make them from.
        params: Any pytree. If given, the call is ``g(x, params)``.
        system: ``"series"``, ``"parallel"``, ``AtLeast(k)`` or cut sets such as
            ``[[0, 1], [2]]``; ``g`` then returns one value a component.
        on_nan: What a NaN from ``g`` means: ``"error"``, ``"fail"`` or ``"safe"``.
        recognise: Let a method that gains by components take them from a ``min``, ``max`` or
            ``abs`` in the formula of ``g``. Its result's ``recognised`` then says what it found.

    >>> import jaxrel as rel
    >>> inputs = {"R": rel.Normal(mean=7.0, std=1.0), "S": rel.Normal(mean=1.0, std=1.0)}
    >>> rel.Problem(lambda x: x["R"] - x["S"], inputs).inputs.dim
    2
    """

    _g: Any
    inputs: Inputs
    params: Any
    system: System = eqx.field(static=True)
    on_nan: str = eqx.field(static=True)
    recognise: bool = eqx.field(static=True, default=True)

    def __init__(
        self,
        g: Callable[..., Any],
        inputs: Any,
        params: Any = None,
        system: Any = None,
        on_nan: str = "error",
        *,
        recognise: bool = True,
    ) -> None:
        if not callable(g):
            raise TypeError(f"g must be a function or a BlackBox, not {type(g).__name__}")
        # A callable made of arrays (a network, a Partial) stays visible to jit and grad.
        holds_arrays = any(map(eqx.is_array, jax.tree.leaves(g)))
        self._g = g if holds_arrays else _Opaque(g)
        self.inputs = inputs if isinstance(inputs, Inputs) else Inputs(inputs)
        self.params = params
        self.system = parse_system(system)
        self.on_nan = options.choice("on_nan", on_nan, ("error", "fail", "safe"))
        if not isinstance(recognise, bool):
            raise TypeError(f"recognise must be True or False, not {recognise!r}")
        self.recognise = recognise

    @property
    def g(self) -> Callable[..., Any]:
        """The limit state as it was given."""
        return self._g.function if isinstance(self._g, _Opaque) else self._g

    def __repr__(self) -> str:
        name = getattr(self.g, "__name__", type(self.g).__name__)
        system = "" if self.system is None else f", system={self.system!r}"
        return f"Problem(g={name}, dim={self.inputs.dim}{system}, on_nan={self.on_nan!r})"
