"""Accelerated projected gradient descent, for smooth costs on any set.

Each draw stops when a projected gradient step would move it by less than the tolerance, relative
to the size of the terms that make up its gradient.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rhig_jax.core.arrays import Paths, Scalar, choose
from rhig_jax.solvers.objective import Objective, Solution, inner, jagged, largest

_ROUND = 8  # iterations between tests, which cost more than an iteration does


def descend_quadratic(
    objective: Objective, start: Paths, least: Scalar, greatest: Scalar
) -> Solution:
    """Nesterov's method with the constant step and momentum that known curvature allows."""
    options = objective.problem.solver
    # A chain of m stages tied to its history is strongly convex even where its stages are not.
    ratio = jnp.clip(least / greatest, 1 / (8 * len(start) ** 2), 1)
    step, momentum = 1 / greatest, (1 - jnp.sqrt(ratio)) / (1 + jnp.sqrt(ratio))
    # The error can be 1 / ratio times the residual, so a stiff problem must do better.
    asked = options.tolerance_for(start)
    tolerance = jnp.minimum(asked, asked**0.5 * ratio)
    floor = largest(start) + step * objective.data_scale(start)

    def advance(path: Paths) -> Paths:
        return objective.project(path - step * objective.gradient(path))

    def iterate(_: Array, pair: tuple[Paths, Paths]) -> tuple[Paths, Paths]:
        path, before = pair
        return advance(path + momentum * (path - before)), path

    def run_round(state: tuple[Array, Paths, Paths, Array]) -> tuple[Array, Paths, Paths, Array]:
        count, path, before, excess = state
        moved, before = lax.fori_loop(0, _ROUND, iterate, (path, before))
        path = jnp.where(excess > 0, moved, path)
        excess = largest(advance(path) - path) - tolerance * (largest(path) + floor)
        return count + _ROUND, path, before, excess

    def unfinished(state: tuple[Array, Paths, Paths, Array]) -> Array:
        return (state[0] < options.max_iterations) & jnp.any(state[-1] > 0)

    initial = (jnp.zeros((), int), start, start, jnp.ones_like(floor))
    _, path, _, excess = lax.while_loop(unfinished, run_round, initial)
    return Solution(path, excess <= 0, jnp.broadcast_to(step, excess.shape))


class _Iterate(NamedTuple):
    path: Paths
    ahead: Paths  # the extrapolated point
    slope: Paths  # the gradient there
    step: Array
    run: Array  # iterations since momentum was last dropped


def descend(objective: Objective, start: Paths) -> Solution:
    """FISTA with restarts, finding its step from the Hessian and backing off where that fails."""
    options = objective.problem.solver
    tolerance = options.tolerance_for(start)

    def iterate(_: Array, now: _Iterate) -> _Iterate:
        path = objective.project(now.ahead - now.step * now.slope)
        run = jnp.where(inner(now.ahead - path, path - now.path) > 0, 0, now.run + 1)
        # A cost may be undefined outside the set, so even the extrapolated point stays inside.
        ahead = objective.project(path + run / (run + 3) * (path - now.path))
        slope = objective.gradient(ahead)
        move, change = ahead - now.ahead, now.step * (slope - now.slope)
        accepted = _Iterate(path, ahead, slope, now.step, run)
        refused = _Iterate(now.ahead, now.ahead, now.slope, now.step / 2, 0 * run)
        return choose(inner(change, change) <= 1.7 * inner(move, move), accepted, refused)

    def run_round(
        state: tuple[Array, _Iterate, Paths, Array],
    ) -> tuple[Array, _Iterate, Paths, Array]:
        count, last, direction, excess = state
        now = lax.fori_loop(0, _ROUND, iterate, last)
        slope, curvature, direction = _probe(objective, now.path, direction)
        size = largest(now.path) + largest(start)
        scale = largest(slope) + curvature * size + objective.data_scale(now.path)
        # Not the working step: one that has shrunk to nothing would pass any test.
        natural = jnp.where((size > 0) & (scale > 0), size / scale, now.step)
        residual = largest(objective.project(now.path - natural * slope) - now.path)
        step = jnp.minimum(0.9 / curvature, jnp.where(now.step < last.step, 1, 3) * now.step)
        now = choose(excess > 0, now._replace(step=step), last)
        excess = jnp.where(excess > 0, residual - tolerance * natural * scale, excess)
        return count + _ROUND, now, direction, excess

    def unfinished(state: tuple[Array, _Iterate, Paths, Array]) -> Array:
        return (state[0] < options.max_iterations) & jnp.any(state[-1] > 0)

    slope, curvature, direction = _probe(objective, start, jagged(start))
    step = jnp.where(curvature > 0, 0.9 / curvature, 1)
    first = _Iterate(start, start, slope, step, jnp.zeros_like(step))
    initial = (jnp.zeros((), int), first, direction, jnp.ones_like(step))
    _, last, _, excess = lax.while_loop(unfinished, run_round, initial)
    return Solution(last.path, excess <= 0, last.step)


def _probe(objective: Objective, path: Paths, direction: Paths) -> tuple[Paths, Array, Paths]:
    """The gradient, and one step of power iteration towards the greatest curvature."""
    slope, image = jax.jvp(objective.gradient, (path,), (direction,))
    curvature = jnp.sqrt(inner(image, image) / inner(direction, direction))
    fresh = jagged(path)
    return slope, curvature, jnp.where(curvature > 0, image / largest(image) + fresh / 100, fresh)
