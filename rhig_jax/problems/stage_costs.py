"""Stage costs that penalise the gap between the action and a target."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from rhig_jax.core import checks
from rhig_jax.core.arrays import Action, Numbers, Parameter, Scalar
from rhig_jax.problems.staging import ByStage, Staged, require_size, staged


class StageCost(eqx.Module):
    """A built-in `f(x, theta)`: a convex function of `x - theta` that knows its curvature."""

    @abc.abstractmethod
    def __call__(self, action: Action, target: Parameter) -> Scalar: ...

    @abc.abstractmethod
    def curvature(self) -> tuple[Array, Array]:
        """The least and the greatest second derivative, anywhere."""

    @abc.abstractmethod
    def check_size(self, size: int) -> None:
        """Refuse an action size that the weights do not fit."""


class Quadratic(StageCost):
    """`sum(weight/2 (x - theta)²)`, with one weight or one per coordinate."""

    weight: Staged

    def __init__(self, weight: Numbers | ByStage = 1.0) -> None:
        self.weight = staged("Quadratic's weight (alpha)", weight, checks.nonnegative)

    def __call__(self, action: Action, target: Parameter) -> Scalar:
        return jnp.sum(self.weight / 2 * (action - target) ** 2)

    def curvature(self) -> tuple[Array, Array]:
        return jnp.min(self.weight), jnp.max(self.weight)

    def check_size(self, size: int) -> None:
        require_size("Quadratic's weight (alpha)", self.weight, size)
