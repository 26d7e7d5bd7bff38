"""Values that vary by stage."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from rhig_jax.core import checks
from rhig_jax.core.arrays import Numbers, Stage, Tree
from rhig_jax.errors import InputError


class ByStage(eqx.Module):
    """A weight, bound or ramp with one value per stage, `[T]` or `[T, n]`, known in advance.

    It may stand for any array inside a cost or a set, a user's own pytrees included.
    """

    values: Array

    def __init__(self, values: Numbers) -> None:
        self.values = checks.floats("ByStage's values", values, finite=False)
        if self.values.ndim == 0 or not len(self.values):
            raise InputError("ByStage needs one row per stage. Pass a constant without it.")


# Costs and sets only ever run after `at_stage`, when every such field is a plain array.
Staged = Any


def _varies(node: Any) -> bool:
    return isinstance(node, ByStage)


def at_stage(tree: Tree, stage: Stage | int) -> Tree:
    """`tree` with each `ByStage` replaced by its row. Stages off either end get the nearest."""

    def pick(node: Any) -> Any:
        return node.values[jnp.clip(stage, 0, len(node.values) - 1)] if _varies(node) else node

    picked: Tree = jax.tree.map(pick, tree, is_leaf=_varies)
    return picked


def between(tree: Tree, start: int, stop: int) -> Tree:
    """`tree` with each `ByStage` cut to the stages `start:stop`."""

    def cut(node: Any) -> Any:
        return ByStage(node.values[start:stop]) if _varies(node) else node

    shorter: Tree = jax.tree.map(cut, tree, is_leaf=_varies)
    return shorter


def schedule_lengths(tree: Any) -> set[int]:
    """The numbers of stages that the schedules inside `tree` cover."""
    return {len(node.values) for node in jax.tree.leaves(tree, is_leaf=_varies) if _varies(node)}


def staged(name: str, value: Any, check: Callable[..., Array], **options: bool) -> Staged:
    """Check a scalar, a vector or a `ByStage` of either."""
    array = check(name, value.values if _varies(value) else value, **options)
    if array.ndim > 1 + _varies(value):
        raise InputError(
            f"{name} must be a number or one per coordinate, but has shape {list(array.shape)}. "
            "For values that vary by stage, pass ByStage(values) with shape [T] or [T, n]."
        )
    return value if _varies(value) else array


def as_rows(value: Staged) -> Array:
    """A constant or a schedule as a matrix that broadcasts to `[T, n]`."""
    if _varies(value):
        return jnp.reshape(value.values, (len(value.values), -1))
    return jnp.reshape(value, (1, -1))


def require_size(name: str, value: Staged, size: int) -> None:
    """Refuse a per-coordinate value that does not fit the action."""
    shape = value.values.shape[1:] if _varies(value) else value.shape
    if shape not in ((), (1,), (size,)):
        raise InputError(
            f"{name} has {shape[0]} entries but the action has {size}. Give one number or one "
            "per coordinate; for values that vary by stage, pass ByStage(values)."
        )
