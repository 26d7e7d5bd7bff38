"""Choose a method for an objective, and differentiate its answer implicitly."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from rhig_jax.core.arrays import Flags, Paths
from rhig_jax.solvers import accelerated, implicit, lagrangian
from rhig_jax.solvers.banded import Banded, factor
from rhig_jax.solvers.centring import Centred, can_centre
from rhig_jax.solvers.objective import Objective, Segment, Solution


def minimise(
    objective: Objective, start: Paths, hessian: Banded | None = None
) -> tuple[Paths, Flags]:
    """The best path, and whether each draw reached the tolerance.

    `hessian` is `factor_hessian(objective)`, for a caller that solves many times.
    """
    curvature = objective.curvature()
    if curvature is None or objective.problem.feasible is not None or _needs_multipliers(objective):
        path, converged, *_ = _iterate(objective, lax.stop_gradient(objective.project(start)))
        return path, converged[0, 0] > 0
    hessian = factor_hessian(objective) if hessian is None else hessian
    path = start - hessian.solve(objective.gradient(start))
    # Elimination is backward stable, so only the conditioning can spoil its answer.
    least, greatest = curvature
    condition = jnp.minimum(greatest / least, 4.0 * len(start) ** (2 * objective.problem.order))
    trusted = (least >= 0) & (condition * jnp.finfo(path.dtype).eps < 0.01)
    return path, trusted & jnp.isfinite(jnp.sum(path, axis=(0, 1)))


def factor_hessian(objective: Objective) -> Banded:
    """Of a quadratic objective, for all of its draws at once."""
    shared = objective.one_draw()
    origin = jnp.zeros((len(shared.parameters), shared.problem.size, 1), shared.parameters.dtype)

    def product(direction: Paths) -> Paths:
        return jnp.where(
            shared.live, jax.jvp(shared.gradient, (origin,), (direction,))[1], direction
        )

    return factor(product, origin, shared.problem.order, shared.problem.separable)


def _needs_multipliers(objective: Objective) -> bool:
    problem = objective.problem
    return isinstance(objective, Segment) and (problem.kinked or problem.ramp is not None)


def _descend(objective: Objective, start: Paths) -> Solution:
    if isinstance(objective, Segment) and _needs_multipliers(objective):
        return lagrangian.solve(objective, start)
    if (curvature := objective.curvature()) is None:
        return accelerated.descend(objective, start)
    return accelerated.descend_quadratic(objective, start, *curvature)


@jax.custom_jvp
def _iterate(objective: Objective, start: Paths) -> Solution:
    if isinstance(objective, Segment) and can_centre(objective):
        centre = objective.history[-1:]
        solution = _descend(Centred(objective), start - centre)
        path = objective.project(centre + solution.path)
    else:
        solution = _descend(objective, start)
        path = objective.project(solution.path) if _needs_multipliers(objective) else solution.path
    path = objective.obey_ramp(path) if isinstance(objective, Segment) else path
    convex = (curvature := objective.curvature()) is None or curvature[0] >= 0
    # A float, because a custom derivative cannot carry a flag.
    return solution._replace(path=path, converged=(solution.converged & convex).astype(path.dtype))


@_iterate.defjvp
def _iterate_jvp(primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    solution = _iterate(*primals)
    path, forces = implicit.tangents(primals[0], tangents[0], solution)
    still = jnp.zeros_like(solution.step)
    return solution, Solution(path, still, still, forces)
