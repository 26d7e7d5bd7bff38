"""Choose a method for an objective, and differentiate its answer implicitly."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from rhig_jax.core.arrays import Flags, Paths
from rhig_jax.solvers import accelerated
from rhig_jax.solvers.banded import Banded, factor
from rhig_jax.solvers.objective import Objective


def minimise(
    objective: Objective, start: Paths, hessian: Banded | None = None
) -> tuple[Paths, Flags]:
    """The best path, and whether each draw reached the tolerance.

    `hessian` is `factor_hessian(objective)`, for a caller that solves many times.
    """
    curvature = objective.curvature()
    if curvature is None or objective.problem.feasible is not None:
        path, converged, _ = _iterate(objective, lax.stop_gradient(objective.project(start)))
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

    return factor(product, origin, shared.problem.order)


@jax.custom_jvp
def _iterate(objective: Objective, start: Paths) -> tuple[Paths, Array, Array]:
    if (curvature := objective.curvature()) is None:
        path, converged, step = accelerated.descend(objective, start)
    else:
        path, converged, step = accelerated.descend_quadratic(objective, start, *curvature)
        converged &= curvature[0] >= 0
    return path, converged.astype(path.dtype), step


@_iterate.defjvp
def _iterate_jvp(primals: Any, tangents: Any) -> Any:
    """Differentiate the optimality condition rather than the iterations that met it.

    The projection's own derivative holds each active constraint in place.
    """
    objective, _ = primals
    path, converged, step = _iterate(*primals)
    step = lax.stop_gradient(step)

    def residual(objective: Objective, x: Paths) -> Paths:
        return x - jnp.where(objective.live, objective.project(x - step * objective.gradient(x)), 0)

    def product(direction: Paths) -> Paths:
        return jnp.asarray(jax.jvp(lambda x: residual(objective, x), (path,), (direction,))[1])

    change = jax.jvp(lambda o: residual(o, path), (objective,), (tangents[0],))[1]
    moved = -factor(product, path, objective.problem.order).solve(change)
    return (path, converged, step), (moved, jnp.zeros_like(converged), jnp.zeros_like(step))
