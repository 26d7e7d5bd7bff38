"""Switching costs on the move `x - previous`. They add with `+`."""

import abc
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from rhig_jax.core import checks
from rhig_jax.core.arrays import Action, Numbers, Scalar, safe_relu
from rhig_jax.core.functions import UserFunction
from rhig_jax.errors import InputError
from rhig_jax.problems.staging import ByStage, Staged, require_size, staged


class SwitchingCost(eqx.Module):
    """A built-in `d(x, previous, ...)`."""

    @abc.abstractmethod
    def __call__(self, action: Action, previous: Action, *older: Action) -> Scalar: ...

    def __add__(self, other: Any) -> "Sum":
        return Sum([self, other])

    def __radd__(self, other: Any) -> "Sum":
        return Sum([other, self])


class Move(SwitchingCost):
    """A cost of the move alone, with one weight, one per coordinate, or `ByStage`."""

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


class KinkedMove(Move):
    """A price per unit moved, which has a kink at no move."""

    @abc.abstractmethod
    def prices(self) -> tuple[Array, Array]:
        """Of a unit down, and of a unit up."""

    def __call__(self, action: Action, previous: Action, *older: Action) -> Scalar:
        down, up = self.prices()
        return jnp.sum(down * safe_relu(previous - action) + up * safe_relu(action - previous))


class AbsoluteMove(KinkedMove):
    """`weight ‖x - previous‖₁`: a fee per unit traded."""

    def prices(self) -> tuple[Array, Array]:
        return self.weight, self.weight


class UpwardMove(KinkedMove):
    """`weight sum(max(x - previous, 0))`: starting costs, and stopping is free."""

    def prices(self) -> tuple[Array, Array]:
        return jnp.zeros_like(self.weight), self.weight


class Sum(SwitchingCost):
    """Several switching costs, smooth functions of your own among them. `a + b` makes one."""

    terms: tuple[Any, ...]

    def __init__(self, terms: Sequence[Any]) -> None:
        flat = [part for term in terms for part in terms_of(term)]
        if not flat or not all(map(callable, flat)):
            raise InputError(f"Only switching costs can be added to one, but got {list(terms)}.")
        self.terms = tuple(
            t if isinstance(t, Move | UserFunction) else UserFunction(t) for t in flat
        )

    def __call__(self, action: Action, previous: Action, *older: Action) -> Scalar:
        return jnp.asarray(sum(term(action, previous, *older) for term in self.terms))


def terms_of(cost: Any) -> tuple[Any, ...]:
    """The terms of a `Sum`, or the cost itself."""
    return cost.terms if isinstance(cost, Sum) else (cost,)
