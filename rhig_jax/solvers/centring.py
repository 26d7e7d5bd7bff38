"""Solve for the offset from the last action, rather than for the actions themselves.

Tolerances are relative, and an iteration stalls once its steps are lost to rounding. Far from zero
both would hide errors that matter: in float32, a path near 10,000 could end 0.3 from its optimum.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from rhig_jax.core.arrays import Paths, Scalar, clip, replace
from rhig_jax.problems.moves import SquaredMove
from rhig_jax.problems.sets import Box
from rhig_jax.problems.stage_costs import StageCost
from rhig_jax.solvers.objective import Objective, Segment, largest


class Centred(Segment):
    """A segment whose paths are offsets. It serves only to iterate, never to differentiate."""

    original: Segment = eqx.field(kw_only=True)
    lower: Paths = eqx.field(kw_only=True)
    upper: Paths = eqx.field(kw_only=True)

    def __init__(self, original: Segment) -> None:
        self.original, self.problem, self.first = original, original.problem, original.first
        self.stop, self.terminal = original.stop, original.terminal
        centre, parameters = original.history[-1:], original.parameters
        self.history = original.history - centre
        self.parameters = parameters - centre if _reads_only_gaps(original) else parameters
        far = jnp.full((len(parameters), self.problem.size, 1), jnp.inf, centre.dtype)
        lower, upper = original.project(-far) - centre, original.project(far) - centre
        if self.problem.ramp is not None:
            # A bound that the ramp only just reaches may be missed by the centre's rounding.
            down, up = (
                limit[..., None].cumsum(0)
                for limit in jax.vmap(self.problem.move_terms)(self.stages)[2:]
            )
            slack = 4 * jnp.finfo(centre.dtype).eps * jnp.abs(centre) * jnp.ones_like(far).cumsum(0)
            lower, upper = clip(up, lower - slack, lower), clip(-down, upper, upper + slack)
        self.lower, self.upper = lower, upper

    def gradient(self, path: Paths) -> Paths:
        if _reads_only_gaps(self):
            return super().gradient(path)
        if self.problem.quadratic:
            return jnp.add(*jax.jvp(self.original.gradient, (self._centre,), (path,)))
        # The stiffness is in the moves, which stay exact. Only the stage cost sees rounding.
        moves = replace(self, problem=replace(self.problem, f=_nothing))
        return Segment.gradient(moves, path) + self._stage_gradient(self._centre + path)

    def data_scale(self, path: Paths) -> Array:
        if _reads_only_gaps(self) or self.problem.quadratic:
            return super().data_scale(path)
        rounding = jax.jvp(self._stage_gradient, (self._centre + path,), (self._centre,))[1]
        return super().data_scale(path) + largest(rounding)

    @property
    def _centre(self) -> Paths:
        return jnp.broadcast_to(
            self.original.history[-1:], (len(self.parameters), *self.history.shape[1:])
        )

    def _stage_gradient(self, actions: Paths) -> Paths:
        return Segment.gradient(replace(self, problem=replace(self.problem, d=_nothing)), actions)

    def project(self, path: Paths) -> Paths:
        return clip(path, self.lower, self.upper)


def can_centre(objective: Objective) -> bool:
    """Whether the gradient and the projection can be had from an offset with little loss."""
    problem = objective.problem
    exact = problem.quadratic or isinstance(problem.d, SquaredMove)
    return exact and isinstance(objective, Segment) and isinstance(problem.feasible, Box | None)


def _nothing(*arrays: Array) -> Scalar:
    return jnp.zeros((), arrays[0].dtype)


def _reads_only_gaps(objective: Objective) -> bool:
    problem = objective.problem
    return isinstance(problem.f, StageCost) and isinstance(problem.d, SquaredMove)
