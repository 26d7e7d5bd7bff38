"""One history of true parameters, and the forecasts that were made of them."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from rhig_jax.core import checks
from rhig_jax.core.arrays import Numbers, replace
from rhig_jax.errors import InputError


def as_series(name: str, values: Numbers) -> Float[Array, "T p"]:
    """`[T]` or `[T, p]` finite numbers, as `[T, p]`."""
    array = checks.floats(name, values)
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(
            f"{name} has shape {list(array.shape)}, but must be [T] or [T, p] with at least one "
            "stage. To run many histories at once, use jax.vmap."
        )
    return array.reshape(len(array), -1)


def targets_of(stages: int, leads: int) -> Array:
    """The stage that each entry of `[T, H]` forecasts points to, or the last if past it."""
    return jnp.minimum(jnp.arange(stages)[:, None] + jnp.arange(leads)[None], stages - 1)


class Scenario(eqx.Module):
    """True parameters `[T, p]` with their forecasts `[T, H, p]`; `[T]` and `[T, H]` if p is 1.

    `forecasts[i, j]` predicts `truth[i + j]` and is known before decision `i`. `truth[i]` is
    revealed only after decision `i`. Past the last column the last lead is held. Entries that
    point past the last stage are never read, and may be NaN.
    """

    truth: Float[Array, "T p"]
    forecasts: Float[Array, "T H p"]

    def __init__(self, truth: Numbers, forecasts: Numbers) -> None:
        series = as_series("truth", truth)
        table = checks.floats("forecasts", forecasts, finite=False)
        stages, size = series.shape
        _check_shape(table.shape, stages, size)
        if (host := checks.known(table)) is not None:
            read = np.arange(stages)[:, None] < stages - np.arange(table.shape[1])
            checks.require_finite("forecasts", host, read[..., None] if host.ndim == 3 else read)
        dtype = jnp.result_type(series, table)
        self.truth = series.astype(dtype)
        self.forecasts = table.reshape(stages, -1, size).astype(dtype)

    @property
    def stages(self) -> int:
        """`T`."""
        return self.truth.shape[-2]

    @property
    def leads(self) -> int:
        """`H`."""
        return self.forecasts.shape[-2]

    def first_forecast(self, leads: int) -> Float[Array, "leads p"]:
        """What is known before the first decision, with its last usable lead held."""
        return self.forecasts[0, np.minimum(np.arange(leads), min(self.leads, self.stages) - 1)]

    def exact(self, leads: int | None = None) -> "Scenario":
        """The same truth with perfect forecasts, `leads` ahead. RHIG on it is RHGD.

        Give at least as many leads as the window: past them the last lead is held, as ever.
        """
        leads = self.leads if leads is None else checks.count("leads", leads, 1)
        return replace(self, forecasts=self.truth[targets_of(self.stages, leads)])

    def errors(self) -> Float[Array, "T H p"]:
        """Each forecast less its truth. Entries that point past the last stage mean nothing."""
        return self.forecasts - self.exact().forecasts

    def between(self, start: int, stop: int | None = None) -> "Scenario":
        """The stages `start:stop`, as a scenario of their own."""
        return Scenario(self.truth[start:stop], self.forecasts[start:stop])


def _check_shape(shape: tuple[int, ...], stages: int, size: int) -> None:
    wanted = f"[{stages}, leads]" if size == 1 else f"[{stages}, leads, {size}]"
    rule = f"forecasts[i, j] predicts truth[i + j], so its shape must be {wanted}."
    if len(shape) in (2, 3) and shape[0] != stages:
        hint = " Is it transposed?" if stages in shape or shape[0] == size else ""
        raise InputError(
            f"forecasts has {shape[0]} rows but truth has {stages} stages. {rule}{hint}"
        )
    if len(shape) < 2 or not shape[1] or (shape[2:] or (1,)) != (size,):
        hint = " For one lead only, pass forecasts[:, None]." if len(shape) < 3 else ""
        raise InputError(f"forecasts has shape {list(shape)}. {rule}{hint}")
