"""The schedule that RHIG and its relatives share. They differ only in `update`.

With a switching cost of order `r` there are `K = W // r` iterations. Iteration `k` (from 1) of
stage `tau` runs at stage `tau - W + r k`, and so reads the forecast of lead `W - r k + 1`. The
stage scan below defines the algorithm; `sweep` computes the same iterates a whole row at a time.
"""

import abc
from collections.abc import Callable, Sequence
from functools import partial
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from rhig_jax.core import checks
from rhig_jax.core.arrays import (
    Action,
    Numbers,
    Parameter,
    Paths,
    Scalar,
    Stage,
    choose,
    over_draws,
    over_paths,
    pad_stages,
    push,
    repeat_draws,
    replace,
)
from rhig_jax.errors import InputError
from rhig_jax.forecasts.draws import Draws
from rhig_jax.policies.descent import inverse_smoothness
from rhig_jax.policies.initialisers import OGD, Initialiser
from rhig_jax.policies.policy import Decision, Information, Policy, Rollout, State, tunable
from rhig_jax.problems.constants import Constants
from rhig_jax.problems.instance import Instance

_WORTH_UNROLLING = 2**14  # numbers in a block; a smaller one is not worth the longer compilation


class Neighbourhood(NamedTuple):
    """The `2 r + 1` actions around one stage at the last iterate and the one before it."""

    actions: Sequence[Action]
    before: Sequence[Action]
    forecast: Parameter

    def around(self, action: Action) -> list[Action]:
        """The actions, with this one in the middle."""
        r = len(self.actions) // 2
        return [*self.actions[:r], action, *self.actions[r + 1 :]]

    def cost(self, problem: Instance, stage: Stage, action: Action) -> Scalar:
        """Every term of the forecast cost that holds the middle action."""
        stage_cost = problem.stage_cost(stage, action, self.forecast)
        return stage_cost + problem.switching_around(stage, self.around(action))


class _Pipeline(NamedTuple):
    guesser: State
    iterates: Array  # [K + 1, 2 r + 1, 2, n]: each iteration's newest actions, and what they were
    converged: Array


class _Sweeps(NamedTuple):
    # Newest first, then a spare. Each has `r` fixed rows at either end, so a neighbour is a slice.
    paths: list[Paths]
    converged: Array


class RecedingGradient(Policy):
    """Refine a first guess at each stage once per forecast, as that stage draws nearer."""

    # Whether an update reads its left neighbours already updated, as Gauss-Seidel does.
    in_order: ClassVar[bool] = False

    window: int = eqx.field(static=True)
    initialiser: Initialiser
    reach: Array | None = eqx.field(repr=False)  # the true window of a widened policy
    smoothing: Scalar | None = tunable("positive")

    def __init__(
        self, window: int, init: Initialiser | None = None, *, smoothing: Numbers | None = None
    ) -> None:
        self.window = checks.count("window", window)
        self.initialiser = OGD() if init is None else init
        checks.instance_of("init", self.initialiser, Initialiser, "OGD() or RestartedOGD(epoch)")
        self.smoothing = (
            None if smoothing is None else checks.positive_scalar("smoothing", smoothing)
        )
        self.reach = None

    @abc.abstractmethod
    def update(self, problem: Instance, stage: Stage, k: Array, near: Neighbourhood) -> Decision:
        """The middle action's next iterate. `k` counts iterations from 0."""

    @property
    def leads(self) -> int:
        return max(self.window + self.initialiser.looks_ahead, 1)

    @property
    def remembers(self) -> bool:
        """Whether `update` reads `near.before`."""
        return False

    def schedules(self) -> dict[str, Array]:
        """The hyperparameters that were given one value per iteration."""
        return {name: v for name, v in vars(self).items() if isinstance(v, Array) and v.ndim}

    def check(self, problem: Instance) -> None:
        self.initialiser.check(problem)
        iterations = self.window // problem.order
        for name, values in self.schedules().items():
            if len(values) != iterations:
                raise InputError(
                    f"{name} has {len(values)} values, but window {self.window} makes "
                    f"{iterations} iterations at order {problem.order}. Give one number, or one "
                    "per iteration."
                )

    def explicit(self, problem: Instance) -> Self:
        smoothing = self.surrogate(problem).rounding
        return replace(self, initialiser=self.initialiser.explicit(problem), smoothing=smoothing)

    def surrogate(self, problem: Instance) -> Instance:
        if not problem.kinked:
            return problem
        # By default the rounded kink is as stiff as the stage cost, so steps shrink only fivefold.
        width = problem.steepest_price() * inverse_smoothness(problem)
        return problem.smoothed(
            jnp.where(width > 0, width, 1) if self.smoothing is None else self.smoothing
        )

    def with_window(self, window: int) -> Self:
        return replace(self, window=checks.count("window", window))

    def amplification(self, constants: Constants, stages: int) -> float:
        return self.initialiser.amplified(constants, stages)

    def widened(self, window: int) -> Self:
        if self.schedules():
            return self
        return replace(self, window=window, reach=jnp.asarray(self.window))

    def init(self, problem: Instance, forecast: Array) -> _Pipeline:
        r = problem.order
        rows = _fixed(problem, jnp.arange(-2 * r - 1, 0))
        iterates = jnp.broadcast_to(
            rows[:, None], (self.window // r + 1, 2 * r + 1, 2, problem.size)
        )
        guesser = self.initialiser.start(problem, _first_guess(problem))

        def warm_up(state: _Pipeline, stage: Stage) -> tuple[_Pipeline, None]:
            return self._advance(problem, stage, state, forecast, forecast[0]), None

        empty = _Pipeline(guesser, iterates, jnp.asarray(True))
        return lax.scan(warm_up, empty, jnp.arange(-self.window, 0))[0]

    def step(
        self, problem: Instance, stage: Stage, state: _Pipeline, known: Information
    ) -> tuple[_Pipeline, Decision]:
        state = self._advance(problem, stage, state, known.forecast, known.observed)
        waiting = self.window % problem.order
        return state, Decision(state.iterates[-1, -1 - waiting, 0], state.converged)

    def _advance(
        self, problem: Instance, now: Stage, state: _Pipeline, forecast: Array, observed: Parameter
    ) -> _Pipeline:
        """One pass of Algorithm 2's outer loop: guess the farthest stage, then work back."""
        problem = self.surrogate(problem)
        r, farthest = problem.order, now + self.window

        def parameter(stage: Stage) -> Parameter:
            column = stage - jnp.maximum(now, 0)
            return jnp.where(column < 0, observed, forecast[jnp.clip(column, 0, len(forecast) - 1)])

        def refine(last: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            k, own = row
            stage = farthest - r * (k + 1)
            left = own[-r:] if self.in_order else last[:r]
            near = Neighbourhood([*left[:, 0], *last[r:, 0]], list(last[:, 1]), parameter(stage))
            action, converged = self.update(problem, stage, k, near)
            pair, inside = jnp.stack([action, last[r, 0]]), problem.exists(stage)
            own = push(own, jnp.where(inside, pair, _fixed(problem, stage)[None]))
            return own, (own, converged | ~inside)

        guesser, guess = self._guess(
            problem, farthest, state.guesser, parameter(farthest - 1), parameter(farthest)
        )
        guesses = push(state.iterates[0], jnp.stack([guess, guess]))
        if self.window < r:
            return _Pipeline(guesser, guesses[None], state.converged)
        rows = (jnp.arange(self.window // r), state.iterates[1:])
        refined, converged = lax.scan(refine, guesses, rows)[1]
        iterates = jnp.concatenate([guesses[None], refined])
        return _Pipeline(guesser, iterates, state.converged & converged.all())

    def _guess(
        self, problem: Instance, stage: Stage, state: State, last: Parameter, own: Parameter
    ) -> tuple[State, Action]:
        """The initialiser's guess; stage 0 starts from `x0`, and past the end nothing moves."""
        moved = self.initialiser.guess(problem, stage, state, last, own)
        active = (stage > 0) & problem.exists(stage)
        return choose(active, moved, (state, _first_guess(problem)))

    def sweep(self, problem: Instance, draws: Draws) -> Rollout:
        problem = self.surrogate(problem)
        r, window = problem.order, self.window if self.reach is None else self.reach

        def iterate(state: _Sweeps, k: Array) -> _Sweeps:
            # Never over an array that is read: XLA miscompiles a shift in place on the CPU.
            *kept, spare = state.paths
            forecast = draws.at_lead(window - r * (k + 1) + 1)
            moved, solved = self._update_all(problem, k, kept[0], kept[-1], forecast)
            newest = lax.dynamic_update_slice_in_dim(spare, moved, r, axis=0)
            return _Sweeps([newest, *kept], state.converged & solved.all(axis=0))

        def maybe(state: _Sweeps, k: Array) -> tuple[_Sweeps, None]:
            if self.reach is None:
                return iterate(state, k), None
            return lax.cond(k < window // r, iterate, lambda same, _: same, state, k), None

        guesses = self._guess_all(problem, draws, window)
        stages, _, count = guesses.shape
        if self.window < r:
            return Rollout(guesses, jnp.ones(count, bool))
        spare = repeat_draws(_fixed(problem, jnp.arange(-r, stages + r)), count)
        path = lax.dynamic_update_slice_in_dim(spare, guesses, r, axis=0)
        state = _Sweeps([path] * (1 + self.remembers) + [spare], jnp.ones(count, bool))
        # With a sweep per array in each turn of the loop, all end where they began, uncopied.
        large = count > 1 and path.size >= _WORTH_UNROLLING
        unroll = len(state.paths) if large and self.reach is None and not self.in_order else 1
        state = lax.scan(maybe, state, jnp.arange(self.window // r), unroll=unroll)[0]
        return Rollout(state.paths[0][r:-r], state.converged)

    def _guess_all(self, problem: Instance, draws: Draws, window: Array | int) -> Paths:
        behind = draws.at_lead(window)
        ahead = draws.at_lead(window + 1) if self.initialiser.looks_ahead else behind

        def guess(state: State, row: tuple[Stage, Array, Array]) -> tuple[State, Array]:
            stage, last, own = row
            result: tuple[State, Array] = over_draws(partial(self.initialiser.guess, problem))(
                stage, state, last, own
            )
            return result

        first = _first_guess(problem)
        start = (self.initialiser.start(problem, first), first[None])
        state, first = jax.tree.map(lambda leaf: repeat_draws(leaf, behind.shape[-1]), start)
        stages = jnp.arange(1, len(behind))
        if self.initialiser.lands_on_forecast(problem):
            read = ahead[1:] if self.initialiser.looks_ahead else behind[:-1]
            moved = jnp.where(problem.constants.l_f > 0, read, first)
            later = over_paths(problem.project)(stages, moved)
        else:
            later = lax.scan(guess, state, (stages, behind[:-1], ahead[1:]))[1]
        return pad_stages(later, 1, 0) + pad_stages(first, 0, len(later))

    def _update_all(
        self, problem: Instance, k: Array, path: Paths, before: Paths, forecast: Paths
    ) -> tuple[Paths, Array]:
        r, stages = problem.order, jnp.arange(len(forecast))

        def around(rows: Paths) -> list[Paths]:
            return [rows[first : first + len(stages)] for first in range(2 * r + 1)]

        def update(stage: Stage, near: Neighbourhood) -> tuple[Action, Array]:
            action, converged = self.update(problem, stage, k, near)
            return action, jnp.asarray(converged)

        def update_next(left: Paths, row: tuple[Stage, Neighbourhood]) -> tuple[Paths, State]:
            stage, near = row
            moved = over_draws(update)(stage, near._replace(actions=[*left, *near.actions[r:]]))
            return push(left, moved[0]), moved

        near = Neighbourhood(around(path), around(before), forecast)
        if self.in_order:
            moved, converged = lax.scan(update_next, path[:r], (stages, near))[1]
        else:
            moved, converged = over_paths(update)(stages, near)
        return moved, converged


def _first_guess(problem: Instance) -> Action:
    return problem.project(jnp.zeros((), int), problem.history[-1])


def _fixed(problem: Instance, stage: Array) -> Array:
    """The given action of a stage before the first, and for any other the nearest such."""
    return problem.history[jnp.clip(stage + problem.order, 0, problem.order - 1)]


def per_iteration(name: str, value: Numbers | None, check: Callable[..., Array]) -> Array | None:
    """Check a hyperparameter that is one number, or one per iteration."""
    array = None if value is None else check(name, value)
    if array is not None and array.ndim > 1:
        raise InputError(
            f"{name} has shape {list(array.shape)}, but must be a number or one per iteration."
        )
    return array


def at_iteration(value: Array, k: Array) -> Scalar:
    """The value of such a hyperparameter at iteration `k`."""
    return value[k] if value.ndim else value
