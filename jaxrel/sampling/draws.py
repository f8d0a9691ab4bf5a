"""Random draws that compile to one vectorised loop, several times faster than JAX's on a CPU.

The bits are Threefry-2×32 with 13 rounds, the fewest at which its authors know of no statistical
flaw (Salmon, Moraes, Dror and Shaw's Random123 library; JAX uses 20). A draw depends only
on the key, a stream number and its position, so it can be made again instead of being stored.

A key from `jax_generator` makes every function here use ``jax.random`` instead.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import define_prng_impl, threefry_prng_impl

from jaxrel import options
from jaxrel.runtime.compiling import compiled

_ROUNDS = 13
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_KEY_PARITY = np.uint32(0x1BD11BDA)
_GOLDEN_RATIO = np.uint32(0x9E3779B9)
_SCRAMBLERS = np.array([0x85EBCA6B, 0xC2B2AE35, 0x27D4EB2F], np.uint32)
# A minimax fit of √2 t + Φ⁻¹(exp(−t²)) for tails from 1/2 to 2⁻⁶⁵, with error 1.5e-8.
_NUMERATOR = (0.001848021247, 0.5856611704, 6.915087405, 14.25407707, 3.243935681)
_DENOMINATOR = (0.1564889368, 2.961187536, 10.71491427, 8.386238466, 1.0)
# Two short loops run a fifth faster than one long one, which repays compiling both from here on.
_MANY = 10_000


# JAX's default generator under another name, so that a key's type says which draws it asks for.
_JAX_GENERATOR = define_prng_impl(
    **{
        name: getattr(threefry_prng_impl, name)
        for name in ("key_shape", "seed", "split", "random_bits", "fold_in")
    },
    name="jax_random",
    tag="jax_random",
)


def jax_generator(key: jax.Array) -> jax.Array:
    """The key, marked so that a method draws with ``jax.random`` and its 20 rounds of Threefry.

    >>> import jax, jaxrel as rel
    >>> key = rel.parts.jax_generator(jax.random.key(0))
    >>> round(float(rel.monte_carlo(key, rel.catalog.get("cubic").problem, n=100_000).pf), 1)
    0.2
    """
    return jax.random.wrap_key_data(jnp.stack(_words(options.as_key(key))), impl=_JAX_GENERATOR)


def generator(key: jax.Array) -> np.random.Generator:
    """NumPy's generator, for the few draws that the host makes."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def _asks_for_jax(key: jax.Array) -> bool:
    return "jax_random" in str(key.dtype)


@compiled
def normal(key: jax.Array, shape: tuple[int, ...], stream: Any = 0) -> jax.Array:
    """Standard normal draws in JAX's default precision, with tails that reach 9 deviations.

    Each value is resolved to about 1e-6. Streams of one key are independent, and cost less than
    splitting it.
    """
    if _asks_for_jax(key) or math.prod(shape) < _MANY:
        return _unfused(shape, lambda position: normal_at(key, position, stream))
    return _unfused(shape, lambda position: _tail(*threefry(key, position, stream)), _score)


def _unfused(
    shape: tuple[int, ...], draw_at: Callable[[jax.Array], jax.Array], then: Any = None
) -> jax.Array:
    """An array of draws, made in a loop: that is the one barrier that XLA keeps on a CPU.

    Without it the generator is fused into each use of its draws, where it is repeated and not
    vectorised. That can run ten times slower, and take minutes to compile.
    """
    size = math.prod(shape)
    positions = _positions((-(-size // 2),))
    starts = np.array([0, len(positions)], np.uint32)
    halves = lax.map(lambda start: draw_at(start + positions), starts)
    halves = halves if then is None else lax.map(then, halves)
    return halves.ravel()[:size].reshape(shape)


# JAX's own cache spares tracing these hundreds of operations for every use.
@jax.jit
def normal_at(key: jax.Array, position: jax.Array, stream: Any) -> jax.Array:
    """The draws that ``normal`` puts at these flat positions of these streams."""
    if not _asks_for_jax(key):
        return normal_from_bits(*threefry(key, position, stream))

    def one(position: jax.Array, stream: jax.Array) -> jax.Array:
        return jax.random.normal(jax.random.fold_in(jax.random.fold_in(key, stream), position))

    return jnp.vectorize(one)(position, stream)


@compiled
def uniform(key: jax.Array, shape: tuple[int, ...] = (), stream: Any = 0) -> jax.Array:
    """Uniform draws strictly between 0 and 1, resolved to 2⁻²³."""
    if _asks_for_jax(key):
        least = jnp.finfo(jnp.result_type(float)).tiny
        return jax.random.uniform(jax.random.fold_in(key, stream), shape, minval=least)
    bits = _unfused(shape, lambda position: threefry(key, position, stream)[0])
    return ((_as_float32(bits >> 9) + 0.5) * 2.0**-23).astype(float)


@compiled
def split(key: jax.Array, n: int = 2) -> tuple[jax.Array, ...]:
    """A few new keys, as a tuple: taking an array apart eagerly would compile a program."""
    return tuple(key_array(key, n))


@functools.partial(jax.jit, static_argnames="n")
def key_array(key: jax.Array, n: int) -> jax.Array:
    """``n`` new keys, by a hash that compiles to a fraction of ``jax.random.split``.

    Threefry gives independent streams for any distinct keys, so the hash need only scatter them.
    """
    if _asks_for_jax(key):
        return jax.random.split(key, n)
    a, b = _words(key)
    a = a + (_positions((n,)) + 1) * _GOLDEN_RATIO
    for multiplier in _SCRAMBLERS:
        mixed = (a ^ (a >> 16)) * multiplier
        a, b = b + (mixed ^ (mixed >> 15)), a
    return jax.random.wrap_key_data(jnp.stack([a, b], axis=1), impl="threefry2x32")


@functools.partial(jax.jit, static_argnames="rounds")
def threefry(key: jax.Array, a: Any, b: Any, rounds: int = _ROUNDS) -> tuple[jax.Array, jax.Array]:
    """The two random words at the counter (a, b)."""
    first, second = _words(key)
    schedule = (first, second, first ^ second ^ _KEY_PARITY)
    a, b = jnp.asarray(a).astype(np.uint32) + first, jnp.asarray(b).astype(np.uint32) + second
    for step in range(rounds):
        # These trace in a fifth of the time that operators take.
        shift, a = np.uint32(_ROTATIONS[step % 8]), lax.add(a, b)
        turned = lax.bitwise_or(lax.shift_left(b, shift), lax.shift_right_logical(b, 32 - shift))
        b = lax.bitwise_xor(turned, a)
        if step % 4 == 3:
            turn = step // 4 + 1
            a, b = a + schedule[turn % 3], b + schedule[(turn + 1) % 3] + np.uint32(turn)
    return a, b


def normal_from_bits(coarse: jax.Array, fine: jax.Array) -> jax.Array:
    """Invert Φ from its small side, where a float32 keeps all 62 bits of the tail's range."""
    return _score(_tail(coarse, fine))


def _tail(coarse: jax.Array, fine: jax.Array) -> jax.Array:
    """A probability up to 1/2, with the sign of its side."""
    tail = (_as_float32(coarse >> 1) + _as_float32((fine >> 1) | 1) * 2.0**-31) * 2.0**-32
    return jnp.where(coarse & 1 == 0, tail, -tail)


@jax.jit
def _score(tail: jax.Array) -> jax.Array:
    t = jnp.sqrt(-jnp.log(abs(tail)))
    size = math.sqrt(2) * t - _polynomial(_NUMERATOR, t) / _polynomial(_DENOMINATOR, t)
    return jnp.where(tail > 0, size, -size).astype(float)


def _words(key: jax.Array) -> tuple[jax.Array, jax.Array]:
    words = jax.random.key_data(key)
    if len(words) == 4:
        # JAX's other generators have keys of four words.
        words = words[:2] + 3 * words[2:]
    return words[0], words[1]


def _positions(shape: tuple[int, ...]) -> jax.Array:
    if math.prod(shape) >= 2**31:
        raise ValueError(f"shape {shape} holds too many draws for one array: use several streams")
    return jnp.arange(math.prod(shape), dtype=np.uint32)


def _as_float32(bits: jax.Array) -> jax.Array:
    # Processors convert signed integers faster, and the top bit is clear.
    return bits.astype(np.int32).astype(np.float32)


def _polynomial(coefficients: tuple[float, ...], t: jax.Array) -> jax.Array:
    total = jnp.full_like(t, coefficients[0])
    for coefficient in coefficients[1:]:
        total = total * t + coefficient
    return total
