"""What the solvers minimise: the cost of a run of stages, for a block of draws."""

import abc
from typing import Self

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
    over_paths,
    repeat_draws,
    replace,
)
from rhig_jax.problems.instance import Instance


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

    def project(self, path: Paths) -> Paths:
        """Each row onto its stage's set."""
        return jnp.asarray(over_paths(self.problem.project)(self.stages, path))


class Segment(Objective):
    """The problem's own cost from stage `first` up to `stop`, after the actions in `history`."""

    history: Paths
    stop: Stage | None = None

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
            return stage_cost + self.problem.switching_cost(stage, actions)

        earlier = [delayed(path, lag, self.history) for lag in range(self.problem.order, 0, -1)]
        costs = over_paths(cost)(self.stages, self.parameters, *earlier, path)
        return jnp.where(self.live[:, 0], costs, 0)

    def costs(self, path: Paths) -> Float[Array, "m draws"]:
        """The true cost of each stage."""
        return self.smooth_costs(path)

    def curvature(self) -> tuple[Scalar, Scalar] | None:
        if not self.problem.quadratic:
            return None
        assert self.problem.derived is not None
        return self.problem.derived.alpha, self.problem.derived.L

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


def data_scale(objective: Objective, path: Paths) -> Array:
    """The size of the parameters' share of the gradient, below which rounding hides progress."""

    def slope(parameters: Paths) -> Paths:
        return replace(objective, parameters=parameters).gradient(path)

    return largest(jax.jvp(slope, (objective.parameters,), (objective.parameters,))[1])
