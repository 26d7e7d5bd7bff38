"""The right-hand sides of the upper bounds, by term. Windows share their compiled code.

`errors[k - 1]` is `‖delta(k)‖²`, for at least the first `max(min(W, T), 1)` leads.
`correlations[t]` is `‖R_e‖₂ (T - t) ‖P(t)‖_F²`, for all `T` lags.
"""

from collections import OrderedDict

import jax
import jax.numpy as jnp
from jax import Array

from rhig_jax.core.arrays import Scalar
from rhig_jax.theory.setting import BoundConstants

Terms = dict[str, Array]
Window = Array | float


@jax.jit(static_argnums=1)
def theorem_1(
    c: BoundConstants, stages: int, window: Window, errors: Array, initial: Scalar
) -> Terms:
    """`initial` is `Reg(phi)`."""
    terms = {"initialiser": _carried(c, window) * initial}
    return _if_contracting(c, terms | _error_terms(c, stages, window, errors))


@jax.jit(static_argnums=1)
def theorem_2(
    c: BoundConstants, stages: int, window: Window, errors: Array, variation: Scalar
) -> Terms:
    """The regret of restarted OGD alone."""
    terms = {
        "variation": _drift(c, stages, variation, 1.0),
        "initialiser errors": c.h**2 / c.alpha * _at_window(errors, window),
    }
    return _if_contracting(c, terms)


@jax.jit(static_argnums=1)
def corollary_1(
    c: BoundConstants, stages: int, window: Window, errors: Array, variation: Scalar
) -> Terms:
    """The first term is the paper's Part I, and the others add up to Part II."""
    carried = _carried(c, window)
    terms = {
        "variation": _drift(c, stages, variation, carried),
        "initialiser errors": carried * c.h**2 / c.alpha * _at_window(errors, window),
    }
    return _if_contracting(c, terms | _error_terms(c, stages, window, errors))


@jax.jit
def corollary_2(c: BoundConstants, errors: Array) -> Terms:
    """For all `T` leads."""
    weighted = jnp.sum(_decay(c, _lags(errors)) * errors)
    return _if_contracting(c, {"forecast errors": c.zeta / _gap(c) * weighted})


@jax.jit(static_argnums=1)
def tolerated_error(c: BoundConstants, stages: int, variation: Scalar) -> Scalar:
    """Corollary 2's condition, as the largest `‖delta(T)‖²` that meets it."""
    gain = _drift(c, stages, variation, _gap(c) * _carried(c, 0.0))
    return gain / (_carried(c, 1.0) * c.h**2 / c.alpha + c.zeta)


@jax.jit
def theorem_4(c: BoundConstants, window: Window, correlations: Array, initial: Scalar) -> Terms:
    """`initial` is `E[Reg(phi)]`."""
    weights = _geometric(c, _lags(correlations), window)
    terms = {
        "initialiser": _carried(c, window) * initial,
        "correlation": c.zeta * jnp.sum(weights * correlations),
    }
    return _if_contracting(c, terms)


@jax.jit(static_argnums=1)
def corollary_3(
    c: BoundConstants, stages: int, window: Window, correlations: Array, variation: Scalar
) -> Terms:
    """The second term is also Theorem 5's `K`."""
    lags = _lags(correlations)
    weights = jnp.where(lags < window, _decay(c, lags), 0) / _gap(c)
    terms = {
        "variation": _drift(c, stages, variation, _carried(c, window)),
        "correlation": c.zeta * jnp.sum(weights * correlations),
    }
    return _if_contracting(c, terms)


def _error_terms(c: BoundConstants, stages: int, window: Window, errors: Array) -> Terms:
    lags = _lags(errors)
    weights = jnp.where(lags < window, _decay(c, lags), 0)
    return {
        "forecast errors": c.zeta * jnp.sum(weights * errors),
        "past the horizon": c.zeta * _geometric(c, float(stages), window) * errors[-1],
    }


def _drift(c: BoundConstants, stages: int, variation: Scalar, weight: Array | float) -> Scalar:
    """`weight C1 sqrt(V_T T) log(1 + sqrt(T / V_T))`, with its limits at 0 and infinity."""
    ordinary = (variation > 0) & jnp.isfinite(variation)
    safe = jnp.where(ordinary, variation, 1)
    size = jnp.where(ordinary, jnp.sqrt(safe * stages) * jnp.log1p(jnp.sqrt(stages / safe)), 0)
    return jnp.where(jnp.isinf(c.C1) | jnp.isinf(variation), jnp.inf, weight * c.C1 * size)


def _at_window(errors: Array, window: Window) -> Scalar:
    """`‖delta(min(W, T))‖²`. At `W = 0` OGD reads the revealed truth, which has no error."""
    return jnp.sum(jnp.where(_lags(errors) + 1 == jnp.minimum(window, len(errors)), errors, 0))


def _carried(c: BoundConstants, window: Window) -> Scalar:
    """How much of the initialiser's regret survives `W` steps."""
    return 2 * c.L / c.alpha * _decay(c, window)


# `rho` is close to 1 on a stiff problem, so its powers are computed from `1 - rho`.
def _gap(c: BoundConstants) -> Scalar:
    return c.alpha / (4 * c.L)


def _decay(c: BoundConstants, power: Window) -> Array:
    return jnp.exp(power * jnp.log1p(-_gap(c)))


def _geometric(c: BoundConstants, start: Window, stop: Window) -> Array:
    """`(rho^start - rho^stop) / (1 - rho)`, or zero if `stop` comes first."""
    share = jnp.abs(jnp.expm1(jnp.maximum(stop - start, 0) * jnp.log1p(-_gap(c))))
    return _decay(c, start) * share / _gap(c)


def _lags(like: Array) -> Array:
    return jnp.arange(len(like), dtype=like.dtype)


def _if_contracting(c: BoundConstants, terms: Terms) -> Terms:
    """With no strong convexity nothing is bounded, and the formulas would give NaN."""
    return OrderedDict(
        (name, jnp.where(c.alpha <= 0, jnp.inf, term)) for name, term in terms.items()
    )
