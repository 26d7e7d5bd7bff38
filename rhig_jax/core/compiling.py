"""Compiler settings for the hot loops, applied without touching any global state."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata


def wide_jit(fn: Callable[..., Any], static_argnames: str | tuple[str, ...]) -> Callable[..., Any]:
    """`jax.jit`, letting XLA use a CPU's 512-bit vectors, which it avoids by default.

    Only an outermost `jit` may set options, so under a caller's transformation this is plain.
    """
    plain = jax.jit(fn, static_argnames=static_argnames)
    options = {"xla_cpu_prefer_vector_width": 512}
    wide = jax.jit(fn, static_argnames=static_argnames, compiler_options=options)

    @functools.wraps(fn)
    def call(*args: Any) -> Any:
        # Under jit even a constant becomes a tracer, though every argument may be concrete.
        leaves = [jnp.zeros(()), *jax.tree.leaves(args)]
        return (plain if any(isinstance(x, jax.core.Tracer) for x in leaves) else wide)(*args)

    return call


def tight_scan(
    step: Callable[..., Any], shared: Any, start: Any, rows: Any, *, reverse: bool = False
) -> Any:
    """The outputs of scanning `step(shared, carry, row)`, as one kernel on a CPU.

    Otherwise each operation of each stage is dispatched apart, which for a cheap recurrence is
    most of its time. XLA cannot compile a sum or a matrix product into such a kernel, so `step`
    must be elementwise, and derivatives, which sum, take a plain scan. It must close over no array.
    """

    def plain(shared: Any, start: Any, rows: Any) -> Any:
        return jax.lax.scan(functools.partial(step, shared), start, rows, reverse=reverse)[1]

    @jax.custom_jvp
    def tight(*args: Any) -> Any:
        return set_xla_metadata(
            jax.jit(plain)(*args), xla_cpu_small_call="true", inlineable="false"
        )

    tight.defjvp(lambda primals, tangents: jax.jvp(plain, primals, tangents))
    return tight(shared, start, rows)
