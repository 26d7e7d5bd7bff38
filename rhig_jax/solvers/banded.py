"""Linear systems in which a stage touches only its neighbours, solved in time linear in `T`.

Stages are grouped `order` at a time, which makes the matrix block tridiagonal. Its three bands
are read off the linear map with `3 b` products, `b` being the size of a block.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from rhig_jax.core.arrays import Paths, pad_stages

Blocks = Float[Array, "groups b b draws"]


class Banded(eqx.Module):
    """A factored matrix. With one draw of its own it serves a right-hand side of any number."""

    inverse: Blocks
    lower: Blocks
    upper: Blocks
    order: int = eqx.field(static=True)

    def solve(self, right: Paths) -> Paths:
        """The `x` that the matrix maps to `right`."""

        def substitute(neighbour: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            coupling, value = row
            value = value - _apply(coupling, neighbour)
            return value, value

        scaled = jax.vmap(_apply)(self.inverse, _group(right, self.order))
        edge = jnp.zeros_like(scaled[0])
        forward = lax.scan(substitute, edge, (self.lower, scaled))[1]
        solution = lax.scan(substitute, edge, (self.upper, forward), reverse=True)[1]
        return _ungroup(solution, right.shape)


def factor(linear: Callable[[Paths], Paths], like: Paths, order: int) -> Banded:
    """Factor the map `linear`, on arrays shaped as `like`, by block elimination."""

    def eliminate(last_upper: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
        lower, diagonal, upper = row
        inverse = _invert(diagonal - _multiply(lower, last_upper))
        upper = _multiply(inverse, upper)
        return upper, (inverse, _multiply(inverse, lower), upper)

    bands = _bands(linear, like, order)
    inverse, lower, upper = lax.scan(eliminate, jnp.zeros_like(bands[0][0]), bands)[1]
    return Banded(inverse, lower, upper, order)


def _bands(linear: Callable[[Paths], Paths], like: Paths, order: int) -> tuple[Blocks, ...]:
    groups, size, draws = jax.eval_shape(lambda x: _group(x, order), like).shape
    padding = 1 - _group(jnp.ones_like(like[..., :1]), order)
    colour = jnp.arange(groups) % 3

    def column(chosen: Array, entry: Array) -> Array:
        probe = (colour == chosen)[:, None, None] & (jnp.arange(size) == entry)[None, :, None]
        probe = jnp.broadcast_to(probe.astype(like.dtype), (groups, size, draws))
        return _group(linear(_ungroup(probe, like.shape)), order) + padding * probe

    by_entry = jax.vmap(column, (None, 0), out_axes=2)
    columns = jax.vmap(by_entry, (0, None))(jnp.arange(3), jnp.arange(size))

    def band(offset: int) -> Blocks:
        which = ((colour + offset) % 3)[:, None, None, None]
        return jnp.where(which == 0, columns[0], jnp.where(which == 1, columns[1], columns[2]))

    return band(-1), band(0), band(1)


def _group(path: Paths, order: int) -> Array:
    padded = pad_stages(path, 0, -len(path) % order)
    return padded.reshape(-1, order * path.shape[1], path.shape[2])


def _ungroup(groups: Array, shape: tuple[int, ...]) -> Paths:
    return groups.reshape(-1, *shape[1:])[: shape[0]]


def _apply(block: Array, vector: Array) -> Array:
    return jnp.sum(block * vector[None], axis=1)


def _multiply(left: Array, right: Array) -> Array:
    if len(left) <= 4:
        return jnp.sum(left[:, :, None] * right[None], axis=1)
    return jnp.einsum("ijd,jkd->ikd", left, right, precision="highest")


def _invert(block: Array) -> Array:
    # LAPACK's cost per call dwarfs the arithmetic of the two commonest sizes.
    if len(block) == 1:
        return 1 / block
    if len(block) == 2:
        (a, b), (c, d) = block
        return jnp.array([[d, -b], [-c, a]]) / (a * d - b * c)[None, None]
    return jnp.moveaxis(jnp.linalg.inv(jnp.moveaxis(block, -1, 0)), 0, -1)
