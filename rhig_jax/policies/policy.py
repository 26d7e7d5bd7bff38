"""What a policy is: `init` and `step`, shown only what is known before each decision."""

import abc
from typing import Any, Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from rhig_jax.core import checks
from rhig_jax.core.arrays import Flags, Paths, Stage, batch_of_one, only_draw, over_draws
from rhig_jax.errors import InputError
from rhig_jax.forecasts.draws import Draws
from rhig_jax.problems.constants import Constants
from rhig_jax.problems.instance import Instance

State = Any


def tunable(kind: Literal["positive", "weight", "number", "error"]) -> Any:
    """Declare how `tune` moves a field.

    A positive one changes by factors. A weight (zero or more) and a number change by amounts of
    about 1, and an error by amounts like the forecast error.
    """
    return eqx.field(metadata={"tuning": kind})


def require_strong_convexity(what: str, problem: Instance, remedy: str) -> None:
    """Refuse a stage cost whose `alpha` is known to be zero."""
    constants = problem.known_constants
    if constants is not None and checks.known(constants.alpha) == 0:
        raise InputError(
            f"{what} needs a strongly convex stage cost, and this one has alpha = 0, as Huber's "
            f"does. {remedy}"
        )


class Information(NamedTuple):
    """All that is known before a decision.

    Attributes:
        forecast: `[leads, p]`; row `j` predicts the parameter of `stage + j`.
        observed: `[p]`, the last stage's truth. At stage 0 there is none, and this is
            `forecast[0]`.
        history: `[order, n]`, the actions last played, oldest first.
    """

    forecast: Array
    observed: Array
    history: Array


class Decision(NamedTuple):
    """An action, which the driver makes feasible, and whether the solve behind it converged."""

    action: Array
    converged: Array | bool = True


class Rollout(NamedTuple):
    """The actions of a block of draws, and whether all the solves of each converged."""

    actions: Paths
    converged: Flags


class Policy(eqx.Module):
    """A rule for deciding. To write one, define `step`, and `init` and `leads` if need be."""

    @property
    def leads(self) -> int:
        """How many leads of each forecast it is shown."""
        return 1

    @property
    def name(self) -> str:
        """What tables call it."""
        return type(self).__name__

    def init(self, problem: Instance, forecast: Float[Array, "leads p"]) -> State:
        """The state before the first stage, a pytree of arrays, given the first forecast."""
        return ()

    @abc.abstractmethod
    def step(
        self, problem: Instance, stage: Stage, state: State, known: Information
    ) -> tuple[State, Decision]:
        """Decide one stage."""

    def check(self, problem: Instance) -> None:
        """Refuse a problem outside this policy's scope."""

    def explicit(self, problem: Instance) -> Self:
        """The same policy with its defaults written out as leaves, ready to be tuned."""
        return self

    def surrogate(self, problem: Instance) -> Instance:
        """The problem that it descends, if that is not the one on which it is scored."""
        return problem

    def with_window(self, window: int) -> Self:
        """The same policy with another window."""
        raise InputError(f"{self.name} has no window to search over. Leave windows out.")

    def amplification(self, constants: Constants, stages: int) -> float:
        """The most by which its steps can multiply an error. Above 1 they are unstable."""
        return 1.0

    def stable_steps(self, constants: Constants) -> str:
        """Which step sizes are safe, as a sentence, if it has any."""
        return ""

    def init_block(self, problem: Instance, forecast: Array) -> State:
        """`init` for a block of draws, on the last axis."""
        return jax.vmap(lambda one: self.init(problem, one), in_axes=-1, out_axes=-1)(forecast)

    def step_block(
        self, problem: Instance, stage: Stage, state: State, known: Information
    ) -> tuple[State, Decision]:
        """`step` for a block of draws, on the last axis."""

        def one(stage: Stage, state: State, known: Information) -> tuple[State, Decision]:
            state, (action, converged) = self.step(problem, stage, state, known)
            return state, Decision(action, jnp.asarray(converged))

        result: tuple[State, Decision] = over_draws(one)(stage, state, known)
        return result

    def sweep(self, problem: Instance, draws: Draws) -> Rollout | None:
        """A faster way to the same actions as stepping, where there is one."""
        return None

    def widened(self, window: int) -> Self:
        """An equal policy, for batch use, whose compiled code serves all windows up to this."""
        return self


class BlockPolicy(Policy):
    """A policy written for blocks of draws, as those that call a solver are."""

    @abc.abstractmethod
    def init_block(self, problem: Instance, forecast: Array) -> State: ...

    @abc.abstractmethod
    def step_block(
        self, problem: Instance, stage: Stage, state: State, known: Information
    ) -> tuple[State, Decision]: ...

    def init(self, problem: Instance, forecast: Float[Array, "leads p"]) -> State:
        return only_draw(self.init_block(problem, batch_of_one(forecast)))

    def step(
        self, problem: Instance, stage: Stage, state: State, known: Information
    ) -> tuple[State, Decision]:
        return only_draw(self.step_block(problem, stage, *batch_of_one((state, known))))
