"""Minimise a cost of one stage's action, for policies that solve no window."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from rhig_jax.core.arrays import Action, Parameter, Scalar, Stage
from rhig_jax.core.spectrum import largest_eigenvalue, smallest_eigenvalue
from rhig_jax.problems.instance import Instance
from rhig_jax.solvers.objective import OneStage
from rhig_jax.solvers.solve import minimise

Extra = Callable[[Instance, Stage, Action, Any], Scalar]


class _StageCostPlus(OneStage):
    extra: Extra | None = eqx.field(static=True)
    data: Any

    def cost(self, stage: Stage, action: Action, parameter: Parameter) -> Scalar:
        cost = self.problem.stage_cost(stage, action, parameter)
        return (
            cost
            if self.extra is None
            else cost + self.extra(self.problem, stage, action, self.data)
        )

    def curvature(self) -> tuple[Scalar, Scalar] | None:
        if not self.problem.quadratic:
            return None
        parameter = jnp.zeros_like(self.parameters[0, :, 0])
        hessian = jax.hessian(self.cost, 1)(self.first, self.problem.history[-1], parameter)
        return smallest_eigenvalue(hessian), largest_eigenvalue(hessian)


def best_action(
    problem: Instance,
    stage: Stage,
    parameter: Parameter,
    start: Action,
    extra: Extra | None = None,
    data: Any = None,
) -> tuple[Action, Array]:
    """The feasible action that minimises the stage cost plus `extra`, and whether it converged.

    `extra(problem, stage, action, data)` must close over nothing, and be made of the problem's
    smooth costs and squared distances.
    """
    objective = _StageCostPlus(problem, jnp.asarray(stage), parameter[None, :, None], extra, data)
    if problem.separable and problem.quadratic:
        gradient = jax.grad(lambda x: objective.cost(stage, x, parameter))
        slope, bend = jax.jvp(gradient, (start,), (jnp.ones_like(start),))
        return problem.project(stage, start - slope / jnp.where(bend > 0, bend, 1)), jnp.asarray(
            True
        )
    path, converged = minimise(objective, start[None, :, None])
    return path[0, :, 0], converged[0]
