"""The constants of the paper's assumptions."""

from typing import Literal

import equinox as eqx
from jax import Array

from rhig_jax.core import checks
from rhig_jax.core.arrays import Numbers, Scalar
from rhig_jax.errors import InputError

Source = Literal["declared", "exact", "estimated"]


class Constants(eqx.Module):
    """Curvature of the costs. Policies need the first three; bounds need the rest.

    Attributes:
        alpha: `f` is `alpha`-strongly convex in the action.
        l_f: `f` is `l_f`-smooth in the action.
        l_d: `d` is `l_d`-smooth in all of its actions together: `2 beta` for a squared move.
        h: the gradient of `f` is `h`-Lipschitz in the parameter.
        beta: `0 <= d(x, y) <= beta/2 ‖x - y‖²`.
        G: the gradient of `f` is never longer than `G`.
        source: whether these were declared, worked out exactly, or only estimated.
    """

    alpha: Scalar
    l_f: Scalar
    l_d: Scalar
    h: Scalar | None
    beta: Scalar | None
    G: Scalar | None
    order: int = eqx.field(static=True)
    source: Source = eqx.field(static=True)

    def __init__(
        self,
        alpha: Numbers,
        l_f: Numbers,
        l_d: Numbers,
        h: Numbers | None = None,
        beta: Numbers | None = None,
        G: Numbers | None = None,
        *,
        order: int = 1,
        source: Source = "declared",
    ) -> None:
        def optional(name: str, value: Numbers | None) -> Array | None:
            return None if value is None else checks.nonnegative_scalar(name, value)

        self.alpha = checks.nonnegative_scalar("alpha", alpha)
        self.l_f = checks.nonnegative_scalar("l_f", l_f)
        self.l_d = checks.nonnegative_scalar("l_d", l_d)
        self.h, self.beta, self.G = optional("h", h), optional("beta", beta), optional("G", G)
        self.order, self.source = order, source
        pair = checks.known([self.alpha, self.l_f])
        if source == "declared" and pair is not None and pair[0] > pair[1]:
            raise InputError(
                f"alpha ({pair[0]:g}) is the least curvature of the stage cost and l_f "
                f"({pair[1]:g}) the greatest, so alpha cannot exceed l_f. Are they swapped?"
            )

    @property
    def L(self) -> Scalar:
        """Lemma 1: the smoothness of the total cost. Each action is in `order + 1` switches."""
        return self.l_f + (self.order + 1) * self.l_d
