"""The derivative of a solution, from its optimality conditions rather than from its iterations.

The conditions are fixed points of projections, whose own derivatives hold each active constraint
in place. They couple only neighbouring stages, so one banded solve gives the whole derivative.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from rhig_jax.core.arrays import Paths
from rhig_jax.solvers.banded import factor
from rhig_jax.solvers.lagrangian import move_force, moves, pull
from rhig_jax.solvers.objective import Objective, Segment, Solution

_REFINEMENTS = 3


def tangents(
    objective: Objective, change: Objective, solution: Solution
) -> tuple[Paths, Paths | None]:
    """How the path, and the multipliers of its moves, respond to a change in the objective."""
    step, size, order = (
        lax.stop_gradient(solution.step),
        objective.problem.size,
        objective.problem.order,
    )

    def stationary(objective: Objective, path: Paths, extra: Paths | float = 0.0) -> Paths:
        moved = objective.project(path - step * objective.gradient(path) - extra)
        return path - jnp.where(objective.live, moved, 0)

    if solution.forces is None:
        product, right = _linearise(stationary, objective, change, solution.path)
        return factor(product, right, order, objective.problem.separable).solve(right), None

    def with_moves(segment: Segment, both: Paths) -> Paths:
        path, force = both[:, :size], both[:, size:]
        balance = step * move_force(segment, moves(segment, path), force / step, 1 / step) - force
        return jnp.concatenate([stationary(segment, path, pull(force)), balance], axis=1)

    both = jnp.concatenate([solution.path, step * solution.forces], axis=1)
    product, right = _linearise(with_moves, objective, change, both)
    # Where a bound and a kink hold the same action, their multipliers are not unique and the
    # system is singular. A small shift picks one set, and refinement removes its bias.
    shift = (jnp.arange(2 * size) >= size)[None, :, None] * jnp.finfo(both.dtype).eps ** 0.6
    matrix = factor(lambda d: product(d) - shift * d, right, order)
    both = lax.fori_loop(
        0,
        _REFINEMENTS + 1,
        lambda _, x: x + matrix.solve(right - product(x)),
        jnp.zeros_like(right),
    )
    return both[:, :size], both[:, size:] / step


def _linearise(
    residual: Callable[..., Paths], objective: Objective, change: Objective, point: Paths
) -> tuple[Callable[[Paths], Paths], Paths]:
    """The residual's Jacobian in the unknowns, and minus its response to the change."""
    product = jax.linearize(lambda x: residual(objective, x), point)[1]
    return product, -jax.jvp(lambda o: residual(o, point), (objective,), (change,))[1]
