"""Getting more from a CPU, without touching any global state."""

import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp


def _transformed(args: Any) -> bool:
    # Under jit even a constant becomes a tracer, though every argument may be concrete.
    return any(isinstance(x, jax.core.Tracer) for x in [jnp.zeros(()), *jax.tree.leaves(args)])


def in_threads(jobs: list[functools.partial[Any]]) -> Iterator[Any]:
    """The results in order. XLA compiles and runs without the interpreter's lock."""
    if _transformed([job.args for job in jobs]):
        yield from (job() for job in jobs)
        return
    float64 = jax.config.read("jax_enable_x64")

    def run(job: Callable[[], Any]) -> Any:
        with jax.enable_x64(float64):  # a caller's setting may be its own thread's alone
            return jax.block_until_ready(job())

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        yield from pool.map(run, jobs)


def wide_jit(fn: Callable[..., Any], static_argnames: str | tuple[str, ...]) -> Callable[..., Any]:
    """`jax.jit`, letting XLA use a CPU's 512-bit vectors, which it avoids by default.

    Only an outermost `jit` may set options, so under a caller's transformation this is plain.
    """
    plain = jax.jit(fn, static_argnames=static_argnames)
    options = {"xla_cpu_prefer_vector_width": 512}
    wide = jax.jit(fn, static_argnames=static_argnames, compiler_options=options)

    @functools.wraps(fn)
    def call(*args: Any) -> Any:
        return (plain if _transformed(args) else wide)(*args)

    return call
