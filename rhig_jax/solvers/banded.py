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
        scaled = jax.vmap(_apply)(self.inverse, _group(right, self.order))
        solution = _substitute(self.upper, _substitute(self.lower, scaled, False), True)
        return _ungroup(solution, right.shape)


def _substitute(couplings: Blocks, values: Array, reverse: bool) -> Array:
    """Take from each row its coupling to the row just solved."""

    def step(neighbour: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        value = row[1] - _apply(row[0], neighbour)
        return value, value

    return lax.scan(step, jnp.zeros_like(values[0]), (couplings, values), reverse=reverse)[1]


def factor(
    linear: Callable[[Paths], Paths], like: Paths, order: int, diagonal: bool = False
) -> Banded:
    """Factor the map `linear`, on arrays shaped as `like`, by block elimination.

    `diagonal` promises that no two entries of a block interact. A block is then kept as one row.
    """

    def eliminate(last_upper: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
        lower, middle, upper = row
        inverse = _invert(middle - _multiply(lower, last_upper))
        upper = _multiply(inverse, upper)
        return upper, (inverse, _multiply(inverse, lower), upper)

    bands = _bands(linear, like, order, diagonal)
    inverse, lower, upper = lax.scan(eliminate, jnp.zeros_like(bands[0][0]), bands)[1]
    return Banded(inverse, lower, upper, order)


def _bands(
    linear: Callable[[Paths], Paths], like: Paths, order: int, diagonal: bool
) -> tuple[Blocks, ...]:
    groups, size, draws = jax.eval_shape(lambda x: _group(x, order), like).shape
    padding = 1 - _group(jnp.ones_like(like[..., :1]), order)
    colour = jnp.arange(groups) % 3

    def column(chosen: Array, entry: Array) -> Array:
        entries = (jnp.arange(size) == entry) | diagonal
        probe = (colour == chosen)[:, None, None] & entries[None, :, None]
        probe = jnp.broadcast_to(probe.astype(like.dtype), (groups, size, draws))
        return _group(linear(_ungroup(probe, like.shape)), order) + padding * probe

    by_entry = jax.vmap(column, (None, 0), out_axes=1 if diagonal else 2)
    columns = jax.vmap(by_entry, (0, None))(jnp.arange(3), jnp.arange(1 if diagonal else size))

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
    return block[0] * vector if len(block) == 1 else jnp.sum(block * vector[None], axis=1)


def _multiply(left: Array, right: Array) -> Array:
    if len(left) == 1:
        return left * right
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
