"""Switching costs on the move `x - previous`."""

import equinox as eqx
import jax.numpy as jnp

from rhig_jax.core import checks
from rhig_jax.core.arrays import Action, Numbers, Scalar
from rhig_jax.problems.staging import ByStage, Staged, require_size, staged


class Move(eqx.Module):
    """A built-in switching cost, with one weight, one per coordinate, or `ByStage`."""

    weight: Staged

    def __init__(self, weight: Numbers | ByStage) -> None:
        self.weight = staged("The switching weight (beta)", weight, checks.nonnegative)

    def check_size(self, size: int) -> None:
        """Refuse an action size that the weights do not fit."""
        require_size("The switching weight (beta)", self.weight, size)


class SquaredMove(Move):
    """`weight/2 ‖x - previous‖²`."""

    def __call__(self, action: Action, previous: Action, *older: Action) -> Scalar:
        return jnp.sum(self.weight / 2 * (action - previous) ** 2)
