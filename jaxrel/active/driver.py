"""Drive a state machine with the runs of a limit state, eagerly or under ``jit``."""

import contextvars
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import options
from jaxrel.active.experiment import Experiment
from jaxrel.active.learning import MOST_BATCH
from jaxrel.active.machine import StateMachine
from jaxrel.active.noise import ASIDE, measure_noise
from jaxrel.active.state import Purpose, State
from jaxrel.model.counted import CountedLimitState
from jaxrel.model.limit_state import LimitState
from jaxrel.model.recognition import recognise
from jaxrel.runtime.compiling import is_staging
from jaxrel.runtime.loops import while_loop
from jaxrel.status import Status
from jaxrel.surrogates.automatic import AutomaticKriging
from jaxrel.surrogates.base import FittedSurrogate
from jaxrel.surrogates.design import Design
from jaxrel.surrogates.learner import MOST_COMPONENTS

CHECKPOINTS: contextvars.ContextVar[Any] = contextvars.ContextVar("checkpoints", default=None)
"""A study's keeper of the state, with ``keep(state)`` and ``restore()``."""


class Given(NamedTuple):
    """What a call says of the runs, beside the options of its method."""

    design: Any = None
    fitted: FittedSurrogate | None = None
    use_gradients: bool | None = None
    progress: bool = False


class Driven(NamedTuple):
    """A finished analysis."""

    method: Any
    state: State
    G: CountedLimitState

    def result(self) -> Any:
        return self.accounted(self.method.result(self.state))

    def accounted(self, result: Any) -> Any:
        """The result with the model's own account of its calls, and the system that was found."""
        recognised = self.G.limit_state.recognised
        surrogate = dataclasses.replace(result.surrogate, _recognised=recognised is not None)
        return result._replace(tally=self.G.tally, recognised=recognised, surrogate=surrogate)


def drive(method: StateMachine, key: jax.Array, limit_state: LimitState, given: Given) -> Driven:
    """Run g wherever the method asks, until it is done."""
    if method.inspects_model:
        limit_state = _as_components(limit_state, method.learner.surrogate, given)
    experiment = Experiment(
        CountedLimitState.of(limit_state, progress=given.progress), given.use_gradients
    )
    method = dataclasses.replace(
        method,
        system=limit_state.system,
        components=0 if limit_state.system is None else limit_state.model.n_components,
        on_nan=limit_state.on_nan,
        workers=limit_state.model.workers,
        use_gradients=experiment.uses_gradients,
    )
    if is_compiled((key, limit_state, given.fitted, given.design)):
        return _traced(method, key, experiment.G, given)
    return _eager(method, key, experiment, given)


def is_compiled(arguments: Any) -> bool:
    """Whether this runs under ``jit``, where even constants give tracers, or under ``vmap``."""
    return options.is_traced(arguments) or is_staging()


def _eager(method: StateMachine, key: jax.Array, experiment: Experiment, given: Given) -> Driven:
    keeper = CHECKPOINTS.get()
    method, state = _first_runs(method, key, experiment, given)
    if keeper is not None and (kept := keeper.restore()) is not None:
        state, experiment.G = (
            kept[0]._replace(inputs=state.inputs),
            experiment.G.with_tally(kept[1]),
        )
    while True:
        if keeper is not None:
            keeper.keep((state._replace(inputs=None), experiment.G.tally))
        state = method.advance(state._replace(calls=experiment.calls))
        figures = ("estimate", "lower", "upper")
        experiment.G.report(**{name: getattr(state.history, name)[-1] for name in figures})
        if method.done(state):
            return Driven(method, state, experiment.G)
        u, state = method.ask(state)
        if method.is_far(state):
            runs = experiment.try_run(u)
        else:
            runs = experiment.run(u, to_learn=state.queue.purpose != Purpose.CORRECT)
        state = method.record(state, runs)


def _first_runs(
    method: StateMachine, key: jax.Array, experiment: Experiment, given: Given
) -> tuple[StateMachine, State]:
    """The user's runs and the first design; and the method, told whether they are noisy."""
    limit_state = experiment.G.limit_state
    blank = method.init(key, limit_state.inputs)
    budget = method.refining_budget(limit_state.dim)
    known = experiment.known_runs(given.design, given.fitted, budget)
    state = method.init(key, limit_state.inputs, known) if known else blank
    room = max(budget - experiment.calls, 0 if known else 2)
    u = method.ask(state)[0]
    is_wide, u = state.is_wide and len(u) <= room, u[:room]
    may_be_noisy = method.inspects_model and not limit_state.model.differentiable
    if len(u) < room and may_be_noisy and not known:
        u = np.vstack([u, u[0] + ASIDE])  # It shows whether the solver is noisy.
    first, *rest = ([known] if known else []) + ([experiment.run(u)] if len(u) else [])
    noise, runs = measure_noise(experiment, sum(rest, first), budget - experiment.calls)
    # Repeats that showed no noise have been left out of these runs, so all are entered anew.
    state = method.record(blank._replace(key=state.key, is_wide=is_wide, noise=noise), runs)
    state = state._replace(queue=state.queue._replace(count=0))
    return dataclasses.replace(method, is_noisy=noise > 0), state


def _traced(method: StateMachine, key: jax.Array, G: CountedLimitState, given: Given) -> Driven:
    if given.design is not None or given.fitted is not None:
        raise TypeError(
            "runs that are given are checked in Python, so under jit or vmap design= does not "
            "work, and a fitted surrogate= only with meta_is and n="
        )
    inputs = G.limit_state.inputs
    # A black box skips the rows that only fill a batch, and a JAX function cannot.
    rows = 1 if G.limit_state.model.differentiable else MOST_BATCH

    def is_waiting(pair: tuple[State, CountedLimitState]) -> Any:
        state, G = pair
        return (state.queue.told < state.queue.count) & ~G.tally.halted

    def run(pair: tuple[State, CountedLimitState]) -> tuple[State, CountedLimitState]:
        state, G = pair
        is_wanted = state.queue.told + jnp.arange(rows) < state.queue.count
        lenient = dataclasses.replace(G, strict=~method.is_far(state))
        points, after = lenient.observe(method.waiting(state, rows), is_wanted)
        runs = Design(points.u, inputs.basic_from_normal(points.u), points.value, points.components)
        return method.record(state, runs), G.with_tally(after.tally)

    def round_of_runs(pair: tuple[State, CountedLimitState]) -> tuple[State, CountedLimitState]:
        state, G = while_loop(is_waiting, run, pair)
        code = jnp.where(G.tally.halted, Status.MODEL_ERROR.value, state.code)
        return method.advance(state._replace(code=code.astype(state.code.dtype))), G

    start = jax.tree.map(jnp.asarray, G.tally)
    # Under vmap alone, the key and the inputs may be the same for all, and so not traced.
    state = jax.jit(method.init)(key, inputs)
    state, G = while_loop(
        lambda pair: ~method.done(pair[0]), round_of_runs, (state, G.with_tally(start))
    )
    return Driven(method, state, G)


def _as_components(limit_state: LimitState, surrogate: Any, given: Given) -> LimitState:
    """G as the system that its formula shows, so that no mode can mask another.

    Runs that were made of g as a whole, and a trend or a surrogate that was written for it, cannot
    serve its components.
    """
    is_of_the_whole = given.fitted is not None and not getattr(given.fitted, "_recognised", False)
    if given.design is not None or is_of_the_whole:
        return limit_state
    if type(surrogate) is not AutomaticKriging or callable(surrogate.trend):
        return limit_state
    system = recognise(limit_state)
    return system if system.model.n_components <= MOST_COMPONENTS else limit_state
