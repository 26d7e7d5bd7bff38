"""A semismooth Newton augmented Lagrangian method, for kinked moves and ramp limits.

The problem is `F(x) + g(move(x))` on the feasible set, where `g` holds the prices per unit moved
and the ramp. The set and `g` enter only through their proximal maps, so any set will do, and
each Newton step is one banded solve. A draw has converged when both its gradient and its
violation of the constraints are within the tolerance.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rhig_jax.core.arrays import Paths, choose, clip, delayed, pad_stages
from rhig_jax.solvers.banded import factor
from rhig_jax.solvers.objective import Segment, Solution, inner, jagged, largest

_WORTH = 25  # one Newton step counts as this many of the iterations that the options allow
_GROWTH = 30  # of the penalty, whenever the violation has not fallen a hundredfold


def moves(segment: Segment, path: Paths) -> Paths:
    """Each row less the one before."""
    return path - delayed(path, 1, segment.history)


def pull(forces: Paths) -> Paths:
    """The gradient in the path of `sum(forces * moves)`."""
    return forces - pad_stages(forces, -1, 1)


def move_force(segment: Segment, move: Paths, force: Paths, penalty: Array) -> Paths:
    """The next multiplier of the moves: `penalty (z - prox(z))` at `z = move + force / penalty`."""
    price_down, price_up, ramp_down, ramp_up = _move_terms(segment)
    priced = clip(penalty * move + force, -price_down, price_up)
    if segment.problem.ramp is not None:
        free = move + (force - priced) / penalty
        priced += penalty * (free - clip(free, -ramp_down, ramp_up))
    return jnp.where(segment.live, priced, 0)


def _move_terms(segment: Segment) -> list[Paths]:
    return [term[..., None] for term in jax.vmap(segment.problem.move_terms)(segment.stages)]


def _set_force(segment: Segment, path: Paths, force: Paths, penalty: Array) -> Paths:
    shifted = path + force / penalty
    return jnp.where(segment.live, penalty * (shifted - segment.project(shifted)), 0)


class _Iterate(NamedTuple):
    path: Paths
    on_set: Paths
    on_moves: Paths
    expected: Paths  # the price of each move that the last Newton step foresaw
    penalty: Array
    violation: Array  # when the multipliers were last updated
    unit: Array  # of curvature: the size of the gradient's terms over the size of the path
    excess: Array


def solve(segment: Segment, start: Paths) -> Solution:
    """The best path, feasible to within the tolerance."""
    options, eps = segment.problem.solver, jnp.finfo(start.dtype).eps
    tolerance = options.tolerance_for(start)
    stiffest = 1e7 if start.dtype == jnp.float64 else 300.0

    def augmented(now: _Iterate, path: Paths) -> tuple[Paths, tuple[Paths, Paths]]:
        on_set = _set_force(segment, path, now.on_set, now.penalty)
        on_moves = move_force(segment, moves(segment, path), now.on_moves, now.penalty)
        return segment.gradient(path) + on_set + pull(on_moves), (on_set, on_moves)

    def scales(path: Paths) -> tuple[Array, Array]:
        """The size of the path, and the unit of curvature."""
        slope, bend = jax.jvp(segment.gradient, (path,), (jagged(path),))
        terms = largest(slope) + segment.data_scale(path)
        # A path that stays at zero has no size of its own, but is pulled about this far.
        pulled = jnp.fmin(terms / largest(bend), largest(segment.parameters))
        size = largest(path) + largest(start) + largest(segment.history) + pulled
        unit = largest(bend) + terms / jnp.where(size > 0, size, 1)
        unit = jnp.where(unit > 0, unit, 1)
        return jnp.maximum(size, eps * terms / unit), unit

    def iterate(state: tuple[Array, _Iterate]) -> tuple[Array, _Iterate]:
        count, last = state
        size, unit = scales(last.path)
        slope, (on_set, on_moves) = augmented(last, last.path)
        change = jnp.maximum(largest(on_set - last.on_set), largest(on_moves - last.on_moves))
        residual, violation = largest(slope), change / last.penalty
        floor = (tolerance * unit + 4 * eps * last.penalty) * size + tolerance * largest(on_moves)
        reach = size + largest(on_moves) / last.penalty
        excess = jnp.maximum(residual - floor, (violation - tolerance * reach) * unit)
        stiffer = jnp.where(violation > last.violation / 100, _GROWTH, 1) * last.penalty
        now = last._replace(
            unit=unit, excess=excess, penalty=jnp.minimum(last.penalty, stiffest * unit)
        )
        updated = _Iterate(
            last.path,
            on_set,
            on_moves,
            last.expected,
            jnp.minimum(stiffer, stiffest * unit),
            violation,
            unit,
            excess,
        )
        now = choose((residual <= jnp.maximum(floor, change / 5)) | (excess <= 0), updated, now)

        def gradient(path: Paths) -> Paths:
            return augmented(now, path)[0]

        slope, hessian = jax.linearize(gradient, now.path)
        # Damping keeps a step finite where a cost is flat, and vanishes with the gradient.
        damping = unit * (4 * eps + 1e-4 * jnp.minimum(residual / (unit * size + floor + eps), 1))
        damping = jnp.where(segment.live, damping + eps * now.penalty, 1)
        priced, own, lagging = _kink_weights(segment, now)

        def stretch(direction: Paths) -> Paths:
            return direction - pad_stages(direction, 1, -1)

        def product(direction: Paths) -> Paths:
            return hessian(direction) + damping * direction + pull(lagging * stretch(direction))

        direction = -factor(product, start, segment.problem.order, segment.problem.separable).solve(
            slope
        )
        now = now._replace(expected=priced + (own + lagging) * stretch(direction))
        length = _line_search(
            gradient, now.path, direction, slope, (excess > 0) & (last.excess > 0)
        )
        now = now._replace(path=jnp.where(excess > 0, now.path + length * direction, now.path))
        return count + _WORTH, choose(last.excess > 0, now, last)

    def unfinished(state: tuple[Array, _Iterate]) -> Array:
        return (state[0] < options.max_iterations) & jnp.any(state[1].excess > 0)

    zeros, unit = jnp.zeros_like(start), scales(start)[1]
    first = _Iterate(
        start, zeros, zeros, zeros, 10 * unit, unit * jnp.inf, unit, jnp.ones_like(unit)
    )
    _, last = lax.while_loop(unfinished, iterate, (jnp.zeros((), int), first))
    return Solution(last.path, last.excess <= 0, 1 / last.unit, last.on_moves)


def _kink_weights(segment: Segment, now: _Iterate) -> tuple[Paths, Paths, Paths]:
    """Each move's price, its curvature, and the curvature to add where it may yet turn back.

    Outside its kink a move has none, so a plain Newton step overshoots at some stage and the line
    search then slows all of them. Chan, Golub and Mulet's remedy for total variation adds curvature
    while the price expected lags behind the price paid. It vanishes at the solution.
    """
    down, up, _, _ = _move_terms(segment)
    wanted = now.penalty * moves(segment, now.path) + now.on_moves
    priced = clip(wanted, -down, up)
    outside = priced != wanted
    lag = jnp.abs(priced - clip(now.expected, -down, up))
    distance = jnp.where(outside, jnp.abs(wanted - (up - down) / 2), jnp.inf)
    return priced, now.penalty * ~outside, jnp.where(segment.live, now.penalty * lag / distance, 0)


def _line_search(
    gradient: Callable[[Paths], Paths], path: Paths, direction: Paths, slope: Paths, wanted: Array
) -> Array:
    """A length of at most 1 at which the slope along `direction` has all but vanished.

    Slopes rather than costs, whose differences drown in rounding near the optimum.
    """
    first = inner(slope, direction)

    def narrow(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, done, length, low, at_low, high, at_high = state
        here = inner(gradient(path + length * direction), direction)
        done |= (jnp.abs(here) <= -first / 10) | ((length == 1) & (here <= 0))
        low, at_low = jnp.where(here < 0, length, low), jnp.where(here < 0, here, at_low)
        high, at_high = jnp.where(here < 0, high, length), jnp.where(here < 0, at_high, here)
        share = jnp.clip(jnp.nan_to_num(at_low / (at_low - at_high)), 0.15, 0.85)
        length = jnp.where(done, length, low + share * (high - low))
        return count + 1, done, length, low, at_low, high, at_high

    one = jnp.ones_like(first)
    initial: tuple[Array, ...] = (jnp.zeros((), int), ~wanted, one, 0 * one, first, one, one)
    return lax.while_loop(lambda s: (s[0] < 30) & ~s[1].all(), narrow, initial)[2]
