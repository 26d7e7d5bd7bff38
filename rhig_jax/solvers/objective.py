"""What the solvers minimise: the cost of a run of stages, for a block of draws."""

import abc
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from rhig_jax.core.arrays import (
    Action,
    Parameter,
    Paths,
    Scalar,
    Stage,
    delayed,
    over_draws,
    over_paths,
    repeat_draws,
    replace,
)
from rhig_jax.problems.instance import Instance


class Solution(NamedTuple):
    """What an iterative method finds. `converged` and `step` are `[1, 1, B]`.

    Attributes:
        step: a gradient step that suits the curvature there.
        forces: the multipliers of the moves, where they have kinks or limits.
    """

    path: Paths
    converged: Array
    step: Array
    forces: Paths | None = None


class Objective(eqx.Module):
    """A convex function of `m` consecutive actions, each confined to its stage's set."""

    problem: Instance
    first: Stage
    parameters: Paths

    @property
    def stages(self) -> Array:
        """The stage of each row."""
        return self.first + jnp.arange(len(self.parameters))

    @property
    def live(self) -> Array:
        """Which rows count, as `[m, 1, 1]`. The others only pad the arrays to a fixed size."""
        return jnp.ones((len(self.parameters), 1, 1), bool)

    @abc.abstractmethod
    def smooth_costs(self, path: Paths) -> Float[Array, "m draws"]:
        """The smooth part of the cost, by row."""

    @abc.abstractmethod
    def curvature(self) -> tuple[Scalar, Scalar] | None:
        """Bounds on the eigenvalues of the Hessian if the smooth part is quadratic, else None."""

    @abc.abstractmethod
    def one_draw(self) -> Self:
        """The objective with one draw of zeros for data. A quadratic keeps its Hessian."""

    def gradient(self, path: Paths) -> Paths:
        """Of the smooth part. Draws do not interact, so one gradient serves them all."""
        slope = jax.grad(lambda x: self.smooth_costs(x).sum())(path)
        return jnp.where(self.live, slope, 0)

    def data_scale(self, path: Paths) -> Array:
        """The size of the data's share of the gradient, below which rounding hides progress."""

        def slope(parameters: Paths) -> Paths:
            return replace(self, parameters=parameters).gradient(path)

        return largest(jax.jvp(slope, (self.parameters,), (self.parameters,))[1])

    def project(self, path: Paths) -> Paths:
        """Each row onto its stage's set."""
        return jnp.asarray(over_paths(self.problem.project)(self.stages, path))


class Segment(Objective):
    """The problem's own cost from stage `first` up to `stop`, after the actions in `history`.

    Unless the horizon ends there too, the last stage's cost counts `1 + terminal` times.
    """

    history: Paths
    stop: Stage | None = None
    terminal: Scalar | None = None

    @classmethod
    def whole(cls, problem: Instance, truth: Paths) -> "Segment":
        """The whole horizon."""
        history = repeat_draws(problem.history, truth.shape[-1])
        return cls(problem, jnp.zeros((), int), truth, history)

    @property
    def live(self) -> Array:
        if self.stop is None:
            return super().live
        return ((self.stages < self.stop) & self.problem.exists(self.stages))[:, None, None]

    def smooth_costs(self, path: Paths) -> Float[Array, "m draws"]:
        def cost(stage: Stage, parameter: Parameter, *actions: Action) -> Scalar:
            stage_cost = self.problem.stage_cost(stage, actions[-1], parameter)
            if self.terminal is not None:
                last = (stage + 1 == self.stop) & self.problem.exists(stage + 1)
                stage_cost *= 1 + self.terminal * last
            return stage_cost + self.problem.smooth_switching_cost(stage, actions)

        earlier = [delayed(path, lag, self.history) for lag in range(self.problem.order, 0, -1)]
        costs = over_paths(cost)(self.stages, self.parameters, *earlier, path)
        return jnp.where(self.live[:, 0], costs, 0)

    def costs(self, path: Paths) -> Float[Array, "m draws"]:
        """The true cost of each stage."""
        if not self.problem.kinked:
            return self.smooth_costs(path)
        kinks = over_paths(self.problem.kink_cost)(
            self.stages, delayed(path, 1, self.history), path
        )
        return self.smooth_costs(path) + jnp.where(self.live[:, 0], kinks, 0)

    def obey_ramp(self, path: Paths) -> Paths:
        """Each action in turn, held to what may follow the one before."""

        def follow(previous: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            action = over_draws(self.problem.project)(*row, previous)
            return action, action

        if self.problem.ramp is None:
            return path
        return jax.lax.scan(follow, self.history[-1], (self.stages, path))[1]

    def curvature(self) -> tuple[Scalar, Scalar] | None:
        if not self.problem.quadratic:
            return None
        known = self.problem.derived
        assert known is not None
        return known.alpha, known.L + (0 if self.terminal is None else self.terminal * known.l_f)

    def one_draw(self) -> Self:
        parameters, history = (jnp.zeros_like(x[..., :1]) for x in (self.parameters, self.history))
        return replace(self, parameters=parameters, history=history)


class OneStage(Objective):
    """A smooth cost of one stage's action, other than the problem's own."""

    @abc.abstractmethod
    def cost(self, stage: Stage, action: Action, parameter: Parameter) -> Scalar:
        """The cost for one draw. `parameter` holds all that differs between draws."""

    def smooth_costs(self, path: Paths) -> Float[Array, "m draws"]:
        return jnp.asarray(over_paths(self.cost)(self.stages, path, self.parameters))

    def one_draw(self) -> Self:
        return replace(self, parameters=jnp.zeros_like(self.parameters[..., :1]))


def largest(path: Paths) -> Array:
    """The largest magnitude in each draw, as `[1, 1, B]`."""
    return jnp.max(jnp.abs(path), axis=(0, 1), keepdims=True)


def inner(left: Paths, right: Paths) -> Array:
    """The inner product in each draw, as `[1, 1, B]`."""
    return jnp.sum(left * right, axis=(0, 1), keepdims=True)


def jagged(like: Paths) -> Paths:
    """A direction that alternates by stage, as the stiffest one of a switching cost does."""
    stages, size, _ = like.shape
    signs = (1 - 2 * (jnp.arange(stages) % 2))[:, None, None]
    uneven = 1 + jnp.sin(jnp.arange(size, dtype=like.dtype))[None, :, None] / 2
    return jnp.broadcast_to(signs * uneven, like.shape)
