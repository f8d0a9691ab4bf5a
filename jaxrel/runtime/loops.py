"""The loops of a recipe: Python's when called eagerly, and ``lax``'s under ``jit`` or ``vmap``."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.options import is_traced, is_tracer
from jaxrel.runtime.compiling import compiled, is_staging, is_within_step
from jaxrel.runtime.namespace import is_on_host
from jaxrel.runtime.tally import Tally

State = TypeVar("State")


def peek(tree: State) -> State:
    """The tree with its known scalars as NumPy's, whose operators compile nothing."""

    def known(part: Any) -> Any:
        if _is_counted(part):
            return part.with_tally(peek(part.tally))
        is_known = isinstance(part, jax.Array) and not is_tracer(part)
        is_scalar = is_known and part.ndim == 0 and isinstance(part.dtype, np.dtype)
        return np.asarray(part) if is_scalar else part

    return jax.tree.map(known, tree, is_leaf=_is_counted)


def while_loop(
    unfinished: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    """Apply ``step`` while ``unfinished``, which is given the state as `peek` shows it.

    Under ``vmap`` every member steps until the last has finished. One that has finished is shown
    its limit state as halted, so it runs no black box and enters no inner loop.
    """
    if is_on_host():  # Nothing is traced there, and looking costs more than a step.
        while unfinished(state):
            state = step(state)
        return state
    while not (is_within_step() or is_traced(state) or is_traced(going := unfinished(peek(state)))):
        if not going:
            return state
        state = step(state)
    pack, unpack = _packing(state)

    def advance(carry: tuple[Any, Any]) -> tuple[Any, Any]:
        after = step(_paused(unpack(carry[1]), ~carry[0]))
        return unfinished(after), pack(after)

    start = (jnp.asarray(unfinished(state)), pack(state))
    return unpack(jax.lax.while_loop(lambda carry: carry[0], advance, start)[1])


def when(condition: Any, step: Callable[[State], State], state: State) -> State:
    """``step(state)`` if the condition holds, else ``state``. Eagerly, only then is it compiled."""
    if not is_traced(condition):
        return step(state) if condition else state
    # Unlike ``lax.cond``, this is skipped under ``vmap`` if no member needs it.
    return while_loop(lambda s: s[0], lambda s: (np.False_, step(s[1])), (condition, state))[1]


def step_if(condition: Any, step: Callable[[State], State], state: State) -> State:
    """As `when`, for a step that mixes Python's numbers with arrays: each leaf keeps its type."""
    if not is_traced(condition):
        return step(state) if condition else state
    return when(condition, lambda before: typed_like(before, step(before)), strongly_typed(state))


def strongly_typed(tree: State) -> State:
    """The tree with arrays for leaves, whose types a loop cannot change."""
    return typed_like(tree, tree)


def typed_like(example: Any, tree: State) -> State:
    """The tree with the types of the leaves of ``example``."""

    def cast(model: Any, leaf: Any) -> Any:
        is_key = isinstance(model, jax.Array) and not isinstance(model.dtype, np.dtype)
        return leaf if is_key else jnp.asarray(leaf, jnp.result_type(model))

    return jax.tree.map(cast, example, tree)


def for_each_choice(
    choices: Sequence[Callable[[State], Any]], step: Callable[[State, Any], State], state: State
) -> State:
    """``state = step(state, choose(state))`` for each function; ``step`` is compiled only once."""
    if is_on_host():
        for choose in choices:
            state = step(state, choose(state))
        return state

    def advance(index: jax.Array, before: State) -> State:
        example = jax.eval_shape(lambda: strongly_typed(choices[0](before)))
        branches = [lambda f=f: typed_like(example, f(before)) for f in choices]
        return typed_like(before, step(before, jax.lax.switch(index, branches)))

    return jax.lax.fori_loop(0, len(choices), advance, strongly_typed(state))


def map_alike(function: Callable[[Any], Any], items: Sequence[Any]) -> tuple:
    """A function of each of several pytrees of one shape; it is compiled only once."""
    if is_on_host() or len(items) == 1:
        return tuple(map(function, items))
    results = jax.lax.map(function, _stacked(list(items)))
    return tuple(jax.tree.map(lambda leaf, i=i: leaf[i], results) for i in range(len(items)))


def scan(
    step: Callable[[State], tuple[State, Any]], state: State, length: int
) -> tuple[State, Any]:
    """Apply ``step`` a fixed number of times, and stack what it gives beside the state."""
    if not (is_traced(state) or is_staging()):
        outputs = []
        for _ in range(length):
            state, output = step(state)
            outputs.append(output)
        return state, _stacked(outputs) if jax.tree.leaves(output) else output
    pack, unpack = _packing(state)

    def advance(carry: Any, _: None) -> tuple[Any, Any]:
        after, output = step(unpack(carry))
        return pack(after), output

    last, stacked = jax.lax.scan(advance, pack(state), length=length)
    return unpack(last), stacked


@compiled
def _stacked(outputs: list[Any]) -> Any:
    return jax.tree.map(lambda *rows: jnp.stack(rows), *outputs)


class Counted:
    """Part of a loop's state of which only the ``tally`` changes; the rest is not carried."""

    tally: Tally

    def with_tally(self, tally: Tally) -> Any:
        """A copy with that account."""
        raise NotImplementedError


def _packing(state: Any) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
    """Functions that take what is fixed out of a state like this one, and put it back."""

    def pack(state: Any) -> Any:
        return jax.tree.map(lambda p: p.tally if _is_counted(p) else p, state, is_leaf=_is_counted)

    def restore(part: Any, carried: Any) -> Any:
        return part.with_tally(carried) if _is_counted(part) else carried

    return pack, lambda carry: jax.tree.map(restore, state, carry, is_leaf=_is_counted)


def _paused(state: State, idle: jax.Array) -> State:
    def pause(part: Any) -> Any:
        return part._replace(halted=part.halted | idle) if isinstance(part, Tally) else part

    return jax.tree.map(pause, state, is_leaf=lambda part: isinstance(part, Tally))


def _is_counted(part: Any) -> bool:
    return isinstance(part, Counted)
