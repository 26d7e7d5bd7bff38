"""A user's function or callable object, held so that JAX transformations see all of its values."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from rhig_jax.core.arrays import replace


@dataclasses.dataclass(frozen=True)
class _Program:
    """A traced program, compared by its text so that `jit` can reuse compiled code."""

    text: str
    jaxpr: Any = dataclasses.field(compare=False, repr=False)


@dataclasses.dataclass(frozen=True, eq=False)
class _Fixed:
    """Anything at all as static data: equal if equal where hashable, else if identical."""

    value: Any

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Fixed):
            return False
        try:
            return self.value is other.value or len({self.value, other.value}) == 1
        except TypeError:
            return False


def _is_number(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, float)


def _is_none(leaf: Any) -> bool:
    return leaf is None


class UserFunction(eqx.Module):
    """A callable as a pytree whose leaves are its numbers.

    `traced` also lifts out the values that it closes over. That lets the solvers differentiate
    in them, and keeps `jit` from running stale code after a notebook changes a global.
    """

    function: Any
    closure: tuple[Any, ...]
    fixed: tuple[_Fixed, ...] = eqx.field(static=True, repr=False)
    method: str = eqx.field(static=True, repr=False)
    program: _Program | None = eqx.field(static=True, repr=False)

    def __init__(self, function: Any, method: str = "__call__") -> None:
        self.function, rest = eqx.partition(function, _is_number)
        self.function = jax.tree.map(jnp.asarray, self.function)
        self.fixed = tuple(map(_Fixed, jax.tree.leaves(rest, is_leaf=_is_none)))
        self.closure, self.method, self.program = (), method, None

    def __call__(self, *args: Any) -> Any:
        numbers = jax.tree.leaves(self.function)
        if self.program is not None:
            run = jaxpr_as_fun(ClosedJaxpr(self.program.jaxpr, self.closure))
            return run(*numbers, *args)[0]
        slots, structure = jax.tree.flatten(self.function, is_leaf=_is_none)
        pairs = zip(slots, self.fixed, strict=True)
        whole = jax.tree.unflatten(
            structure, [other.value if x is None else x for x, other in pairs]
        )
        return getattr(whole, self.method)(*args)

    def traced(self, narrow: Callable[[Any], Any], *args: jax.ShapeDtypeStruct) -> "UserFunction":
        """Fix the function to these arguments, with its own leaves as `narrow` will shape them."""

        def run(own: UserFunction, *inputs: Any) -> Any:
            return jnp.asarray(own(*inputs), args[0].dtype)

        with jax.default_matmul_precision("highest"):  # not a GPU's TF32
            closed = jax.make_jaxpr(run)(jax.eval_shape(narrow, self), *args)
        closure = tuple(jnp.asarray(value) for value in closed.consts)
        return replace(self, closure=closure, program=_Program(str(closed.jaxpr), closed.jaxpr))
